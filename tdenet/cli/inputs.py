"""From the files on a command line to the recordings that the Python calls take."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.io.geometry import Geometry

STDIN = "-"


@dataclass(frozen=True)
class Input:
    """What gets one result: a file or a file for each microphone, and perhaps a person's photo."""

    files: tuple[str, ...]
    face: str | None = None

    @property
    def name(self) -> str:
        """What the `file` column shows."""
        if len(self.files) > 2:
            return f"{self.files[0]} ... {self.files[-1]}"
        return " + ".join(self.files)

    @property
    def title(self) -> str:
        """What warnings and plots call it."""
        return self.name if self.face is None else f"{self.name}, {self.face}"

    @property
    def is_live(self) -> bool:
        """Whether it is a stream, whose frames cannot wait for its end.

        Those of a file do wait, since the file may yet prove damaged.
        """
        return any(file == STDIN or Path(file).is_fifo() for file in self.files)

    def sources(self) -> list[Any]:
        """Its files as the Python calls take them: paths, or a stream in place of `-`."""
        return [sys.stdin.buffer if file == STDIN else file for file in self.files]

    def audio(self) -> Any:
        """The `audio` argument of the Python calls."""
        return self.sources() if len(self.files) > 1 else self.sources()[0]

    def record(self) -> dict[str, Any]:
        """The keys that begin its line of JSON."""
        record: dict[str, Any] = {"file": self.files[0]}
        if len(self.files) > 1:
            record["files"] = list(self.files)
        if self.face is not None:
            record["face"] = self.face
        return record

    def blame(self, error: TdenetError) -> tuple[str, str]:
        """The file that `error` is about, or else the first; and the cause, without that name."""
        for file in self.files:
            if error.path == ("<stdin>" if file == STDIN else file):
                return file, error.cause
        return self.files[0], str(error)


def reading_options(
    files: Sequence[str], raw: str | None, start: float | None, end: float | None
) -> dict[str, Any]:
    """The keywords that say how to read `files`. A wrong one is refused once, not for each file."""
    from tdenet.pipeline.recording import check_reading

    check_reading(raw, start, end)
    if files.count(STDIN) > 1:
        raise TdenetError("standard input can be read once, so give - once")
    return {"raw": raw, "start": start, "end": end}


def read_mics(mics: str, inputs: Sequence[Input]) -> "Geometry":
    """`--mics`, read once for all inputs. The names of mono files may choose its rows."""
    from tdenet.io.geometry import read_geometry

    return read_geometry(mics, inputs[0].files)


def group_inputs(files: Sequence[str], raw: str | None) -> list[Input]:
    """One input if `files` are mono, one for each microphone. Otherwise an input for each."""
    from tdenet.io.grouping import group_recordings

    return [Input(tuple(group)) for group in group_recordings(files, raw=raw)]
