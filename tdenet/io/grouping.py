"""Which of several files are the channels of one recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from tdenet.errors import AudioError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader
from tdenet.io.raw import RawFormat

_Path = TypeVar("_Path", bound=StrPath)


def group_recordings(paths: Sequence[_Path], raw: str | None = None) -> list[list[_Path]]:
    """The files of each recording: mono files are one, with a file for each microphone.

    If any has more channels, each is a recording of its own. A pipe cannot be looked into without
    using it up, so it is taken to be like the others.
    """
    separate = [[path] for path in paths]
    if len(paths) < 2:
        return separate
    if raw is not None:
        return [list(paths)] if RawFormat.parse(raw).channels == 1 else separate
    pipes = [path for path in paths if path == "-" or Path(path).is_fifo()]
    counts = [count for path in paths if path not in pipes and (count := count_channels(path))]
    are_mono = set(counts) == {1} and len(counts) + len(pipes) > 1
    return [list(paths)] if are_mono else separate


def count_channels(path: StrPath) -> int | None:
    """Of a file, from its header. None if it cannot be read."""
    try:
        with AudioReader(path) as reader:
            return reader.channels
    except AudioError:
        return None  # It is reported when it is read.
