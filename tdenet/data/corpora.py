"""All the audio of a run, by the part that it plays."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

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
) -> tuple[Corpora, Corpora]:
    """Index the folders; return the audio for training, and the `held_out` share.

    Files that a corpus sets aside for testing are in neither.
    """
    if not (main := _corpora(data, held_out, downmix, min_duration)):
        raise TdenetError("give at least one folder of audio")
    others, noises = (
        _corpora(folders, held_out, True, min_duration) for folders in (sounds, noise)
    )
    training, validation = itertools.starmap(Corpora, itertools.zip_longest(main, others, noises))
    return training, validation


def open_people(
    data: Folders,
    noise: Folders,
    settings: PeopleSettings,
    freeze: Callable[[Tensor], Tensor],
    *,
    held_out: float,
) -> tuple[Corpora, Corpora]:
    """Like `open_corpora`, for voices with faces. Both parts hold the same people."""
    people = hold_out(*find_people(_listed(data), settings, freeze), held_out)
    noises = _corpora(noise, held_out, True, MIN_DURATION_S)
    training, validation = (Corpora(p, noise=n) for p, n in itertools.zip_longest(people, noises))
    return training, validation


def _listed(folders: Folders) -> Sequence[StrPath]:
    return [folders] if isinstance(folders, str | os.PathLike) else folders


def _corpora(folders: Folders, held_out: float, mono: bool, min_duration: float) -> list[Corpus]:
    manifests = [index(root, downmix=mono, min_duration=min_duration) for root in _listed(folders)]
    halves = [manifest.part(test=False).split(held_out) for manifest in manifests]
    return [Corpus(Manifest.join(side), downmix=mono) for side in zip(*halves, strict=True)]
