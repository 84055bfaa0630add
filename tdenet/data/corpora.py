"""All the audio of a run, by the part that it plays."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.data.manifest import MIN_DURATION_S, Manifest, index
from tdenet.data.people import PeopleSettings, find_people, hold_out
from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath

Folders = StrPath | Sequence[StrPath]


@dataclass(frozen=True)
class Corpora:
    """`main` may hold stereo; `sounds` (other sources) and `noise` are mixed down to mono."""

    main: Corpus
    sounds: Corpus | None = None
    noise: Corpus | None = None

    def downmixed(self) -> "Corpora":
        """The same audio in mono, which can be placed in rooms with known delays."""
        return Corpora(self.main.downmixed(), self.sounds, self.noise)


def open_corpora(
    data: Folders,
    sounds: Folders = (),
    noise: Folders = (),
    *,
    held_out: float,
    downmix: bool = False,
    min_duration: float = MIN_DURATION_S,
    rate: int = RATE,
    keep_level: bool = False,
    reader: str | None = None,
) -> tuple[Corpora, Corpora]:
    """Index the folders; return the audio for training, and the `held_out` share.

    Files that a corpus sets aside for testing are in neither. `rate` and `keep_level` are those
    of `Corpus`, and `reader` names the one for `data`.
    """

    def split(folders: Folders, mono: bool, reader: str | None = None) -> list[Corpus]:
        manifests = _split(folders, held_out, mono, min_duration, reader)
        return [Corpus(m, downmix=mono, rate=rate, keep_level=keep_level) for m in manifests]

    if not (main := split(data, downmix, reader)):
        raise TdenetError("give at least one folder of audio")
    parts = itertools.zip_longest(main, split(sounds, True), split(noise, True))
    training, validation = itertools.starmap(Corpora, parts)
    return training, validation


def open_people(
    data: Folders,
    noise: Folders,
    settings: PeopleSettings,
    freeze: Callable[[Tensor], Tensor],
    *,
    held_out: float,
    rate: int = RATE,
    keep_level: bool = False,
) -> tuple[Corpora, Corpora]:
    """Like `open_corpora`, for voices with faces. Both parts hold the same people."""
    people = hold_out(*find_people(_listed(data), settings, freeze), held_out)
    for part in people:
        part.rate, part.keep_level = rate, keep_level
    noises = [Corpus(manifest, downmix=True, rate=rate) for manifest in _split(noise, held_out)]
    training, validation = (Corpora(p, noise=n) for p, n in itertools.zip_longest(people, noises))
    return training, validation


def _listed(folders: Folders) -> Sequence[StrPath]:
    return [folders] if isinstance(folders, str | os.PathLike) else folders


def _split(
    folders: Folders,
    held_out: float,
    mono: bool = True,
    min_duration: float = MIN_DURATION_S,
    reader: str | None = None,
) -> list[Manifest]:
    """The files for training and those for validation; nothing if there are no folders."""
    manifests = [
        index(root, downmix=mono, min_duration=min_duration, reader=reader)
        for root in _listed(folders)
    ]
    halves = [manifest.part(test=False).split(held_out) for manifest in manifests]
    return [Manifest.join(side) for side in zip(*halves, strict=True)]
