"""All the audio of a run, by the part that it plays."""

from collections.abc import Sequence
from dataclasses import dataclass

from tdenet.data.corpus import Corpus, index, split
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
    data: Folders, sounds: Folders = (), noise: Folders = (), *, held_out: float
) -> tuple[Library, Library]:
    """Index the folders; return a library for training and one of the `held_out` share."""
    if not as_list(data):
        raise TdenetError("give at least one folder of audio")
    parts = []
    for folders, downmix in ((data, False), (sounds, True), (noise, True)):
        halves = [split(index([folder]), held_out) for folder in as_list(folders)]
        sides = [[r for half in halves for r in half[side]] for side in (0, 1)]
        parts.append([Corpus(side, downmix=downmix) if side else None for side in sides])
    training, validation = (Library(*side) for side in zip(*parts, strict=True))
    return training, validation


def as_list(folders: Folders) -> list[StrPath]:
    """One folder or several, as a list."""
    return list(folders) if isinstance(folders, list | tuple) else [folders]  # type: ignore[list-item]
