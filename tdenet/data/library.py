"""All the audio of a run, by the part that it plays."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass

from tdenet.data.corpus import Corpus
from tdenet.data.manifest import MIN_DURATION_S, Manifest, index
from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath

Folders = StrPath | Sequence[StrPath]


@dataclass(frozen=True)
class Library:
    """`main` may hold stereo; `sounds` (other sources) and `noise` are mixed down to mono."""

    main: Corpus
    sounds: Corpus | None = None
    noise: Corpus | None = None


def open_library(
    data: Folders,
    sounds: Folders = (),
    noise: Folders = (),
    *,
    held_out: float,
    downmix: bool = False,
    min_duration: float = MIN_DURATION_S,
) -> tuple[Library, Library]:
    """Index the folders; return a library for training and one of the `held_out` share.

    Files that a corpus sets aside for testing are in neither.
    """

    def corpora(folders: Folders, mono: bool) -> list[Corpus]:
        folders = [folders] if isinstance(folders, str | os.PathLike) else folders
        manifests = [index(folder, downmix=mono, min_duration=min_duration) for folder in folders]
        halves = [manifest.part(test=False).split(held_out) for manifest in manifests]
        return [Corpus(Manifest.join(side), downmix=mono) for side in zip(*halves, strict=True)]

    if not (main := corpora(data, downmix)):
        raise TdenetError("give at least one folder of audio")
    others, noises = corpora(sounds, True), corpora(noise, True)
    training, validation = itertools.starmap(Library, itertools.zip_longest(main, others, noises))
    return training, validation
