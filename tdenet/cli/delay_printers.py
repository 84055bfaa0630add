"""The output formats of `tdenet delay`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tdenet.cli.output import print_csv, print_json, print_row, printable

if TYPE_CHECKING:
    from tdenet.tasks.delay.results import DelayResult, Frame

_CENTRE_MS = 0.01


class Subject(NamedTuple):
    """An input, and the photo of the person to listen for in it."""

    file: str
    face: str | None

    def cells(self) -> dict[str, str]:
        return {"file": self.file} | ({} if self.face is None else {"face": self.face})

    def __str__(self) -> str:
        return ", ".join(self.cells().values())


class Printer:
    """Is told of each input's frames, and then of its result or its error."""

    def __init__(self, subjects: Sequence[Subject], windowed: bool) -> None:
        self._subjects, self._windowed, self._started = subjects, windowed, False

    def frame(self, subject: Subject, frame: Frame) -> None:
        pass

    def result(self, subject: Subject, result: DelayResult) -> None:
        pass

    def error(self, subject: Subject, cause: str) -> None:
        pass

    def _is_first_row(self) -> bool:
        is_first, self._started = not self._started, True
        return is_first


class JsonPrinter(Printer):
    """A line for each input."""

    def result(self, subject: Subject, result: DelayResult) -> None:
        record = result.to_dict()
        if not self._windowed:
            record.pop("frames", None)
        print_json({**subject.cells(), **record})

    def error(self, subject: Subject, cause: str) -> None:
        print_json({**subject.cells(), "error": cause})


class JsonFramesPrinter(JsonPrinter):
    """A line for each frame."""

    def frame(self, subject: Subject, frame: Frame) -> None:
        print_json({**subject.cells(), **frame.to_dict()})

    def result(self, subject: Subject, result: DelayResult) -> None:
        pass


class CsvPrinter(Printer):
    """A row for each input, or with windows, for each frame."""

    def frame(self, subject: Subject, frame: Frame) -> None:
        self._row(subject, frame, ("time_s", "delay_ms", "confidence"))

    def result(self, subject: Subject, result: DelayResult) -> None:
        if not self._windowed:
            self._row(subject, result, ("delay_ms", "confidence"))

    def _row(self, subject: Subject, answer: Frame | DelayResult, keys: Sequence[str]) -> None:
        if self._is_first_row():
            print_csv([*subject.cells(), *keys])
        record = answer.to_dict()
        print_csv([*subject.cells().values(), *(record[key] for key in keys)])


class TablePrinter(Printer):
    """A row for each frame, and one for the whole input."""

    def frame(self, subject: Subject, frame: Frame) -> None:
        self._row(subject, f"{frame.time:.3f}", frame)

    def result(self, subject: Subject, result: DelayResult) -> None:
        self._row(subject, "all", result)

    def _row(self, subject: Subject, time: str, answer: Frame | DelayResult) -> None:
        if self._is_first_row():
            self._print(subject.cells(), "time (s)", "delay (ms)", "confidence", "side")
        if (delay := answer.to_dict()["delay_ms"]) is None:
            self._print(subject.cells().values(), time, "none", "", "")
            return
        side = "centre" if abs(delay) < _CENTRE_MS else "left" if delay > 0 else "right"
        side += " (on the limit)" * answer.at_limit
        self._print(
            subject.cells().values(), time, f"{delay:+.4f}", f"{answer.confidence:.2f}", side
        )

    def _print(self, names: Iterable[str], time: str, *rest: str) -> None:
        columns = zip(*(subject.cells().values() for subject in self._subjects), strict=True)
        widths = [-max(4, *map(len, map(printable, column))) for column in columns]
        if self._windowed:
            print_row([*names, time, *rest], [*widths, 9, 10, 10, -1])
        else:
            print_row([*names, *rest], [*widths, 10, 10, -1])


def choose_printer(
    subjects: Sequence[Subject], as_json: bool, json_frames: bool, as_csv: bool, *, windowed: bool
) -> Printer:
    choices = ((as_json, JsonPrinter), (json_frames, JsonFramesPrinter), (as_csv, CsvPrinter))
    return next((kind for chosen, kind in choices if chosen), TablePrinter)(subjects, windowed)
