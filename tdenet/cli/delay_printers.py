"""The output formats of `tdenet delay`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tdenet.cli.output import print_csv, print_json, print_row, printable

if TYPE_CHECKING:
    from tdenet.inference.results import DelayResult, Frame

_CENTRE_MS = 0.01


class Printer:
    """Is told of each input's frames, and then of its result or its error."""

    def __init__(self, files: Sequence[str], windowed: bool) -> None:
        self._files, self._windowed, self._started = files, windowed, False

    def frame(self, file: str, frame: Frame) -> None:
        pass

    def result(self, file: str, result: DelayResult) -> None:
        pass

    def error(self, file: str, cause: str) -> None:
        pass

    def _is_first_row(self) -> bool:
        is_first, self._started = not self._started, True
        return is_first


class JsonPrinter(Printer):
    """A line for each input."""

    def result(self, file: str, result: DelayResult) -> None:
        record = result.to_dict()
        if not self._windowed:
            record.pop("frames", None)
        print_json({"file": file, **record})

    def error(self, file: str, cause: str) -> None:
        print_json({"file": file, "error": cause})


class JsonFramesPrinter(JsonPrinter):
    """A line for each frame."""

    def frame(self, file: str, frame: Frame) -> None:
        print_json({"file": file, **frame.to_dict()})

    def result(self, file: str, result: DelayResult) -> None:
        pass


class CsvPrinter(Printer):
    """A row for each input, or with windows, for each frame."""

    def frame(self, file: str, frame: Frame) -> None:
        self._row(file, frame, ("time_s", "delay_ms", "confidence"))

    def result(self, file: str, result: DelayResult) -> None:
        if not self._windowed:
            self._row(file, result, ("delay_ms", "confidence"))

    def _row(self, file: str, answer: Frame | DelayResult, keys: Sequence[str]) -> None:
        if self._is_first_row():
            print_csv(["file", *keys])
        record = answer.to_dict()
        print_csv([file, *(record[key] for key in keys)])


class TablePrinter(Printer):
    """A row for each frame, and one for the whole input."""

    def frame(self, file: str, frame: Frame) -> None:
        self._row(file, f"{frame.time:.3f}", frame)

    def result(self, file: str, result: DelayResult) -> None:
        self._row(file, "all", result)

    def _row(self, file: str, time: str, answer: Frame | DelayResult) -> None:
        if self._is_first_row():
            self._print("file", "time (s)", "delay (ms)", "confidence", "side")
        if (delay := answer.to_dict()["delay_ms"]) is None:
            self._print(file, time, "none", "", "")
            return
        side = "centre" if abs(delay) < _CENTRE_MS else "left" if delay > 0 else "right"
        side += " (on the limit)" * answer.at_limit
        self._print(file, time, f"{delay:+.4f}", f"{answer.confidence:.2f}", side)

    def _print(self, file: str, time: str, *rest: str) -> None:
        width = max(4, *(len(printable(name)) for name in self._files))
        if self._windowed:
            print_row([file, time, *rest], [-width, 9, 10, 10, -1])
        else:
            print_row([file, *rest], [-width, 10, 10, -1])


def choose_printer(
    files: Sequence[str], as_json: bool, json_frames: bool, as_csv: bool, *, windowed: bool
) -> Printer:
    choices = ((as_json, JsonPrinter), (json_frames, JsonFramesPrinter), (as_csv, CsvPrinter))
    return next((kind for chosen, kind in choices if chosen), TablePrinter)(files, windowed)
