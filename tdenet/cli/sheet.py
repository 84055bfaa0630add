"""Results as a table, JSON or CSV, for the commands that take one input after another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tdenet.cli import output
from tdenet.errors import TdenetError

_R = TypeVar("_R")
_UNITS = {"_deg": " (°)", "_hz": " (Hz)", "_ppm": " (ppm)", "_m": " (m)", "_s": " (s)"}

Row = Mapping[str, Any]


class Sheet:
    """`columns` maps each key of a row to its format in a table, such as `.1f`; text has `s`."""

    def __init__(
        self, columns: Mapping[str, str], files: Sequence[str], as_json: bool, as_csv: bool
    ) -> None:
        output.check_one_format(as_json, as_csv)
        self._columns, self._as_json, self._as_csv = columns, as_json, as_csv
        self.widen(files)
        self._widths: list[int] = []
        self.has_failed = False

    def widen(self, files: Sequence[str]) -> None:
        """Make room for these names."""
        self._file_width = max(len(output.printable(file)) for file in ["file", *files])

    def show(self, record: Row, rows: Iterable[Row]) -> None:
        """Print the JSON `record`, or else `rows`, and the record's warnings."""
        prefix = f"{record['file']}: " if "file" in record else ""
        for warning in record.get("warnings", ()):
            output.report("warning", prefix + warning)
        if self._as_json:
            output.print_json(dict(record))
            return
        rows = list(rows)
        if not self._widths:
            self._start(rows)
        for row in rows:
            values = [row.get(key) for key in self._columns]
            if self._as_csv:
                output.print_csv(values)
            else:
                output.print_row([*map(_cell, values, self._columns.values())], self._widths)

    def _start(self, rows: Sequence[Row]) -> None:
        titles = [_title(key) for key in self._columns]
        for title, (key, form) in zip(titles, self._columns.items(), strict=True):
            cells = (len(output.printable(_cell(row.get(key), form))) for row in rows)
            width = self._file_width if key == "file" else max(7, len(title), *cells)
            self._widths.append(-width if form == "s" else width)
        if self._as_csv:
            output.print_csv(self._columns)
        else:
            output.print_row(titles, self._widths)

    def each(self, files: Iterable[str], work: Callable[[str], _R]) -> Iterable[tuple[str, _R]]:
        """Yield each file with its result. A bad one is reported, and the others still run."""
        for file in files:
            try:
                yield file, work(file)
            except TdenetError as error:
                cause, self.has_failed = output.report_failure(file, error), True
                if self._as_json:
                    output.print_json({"file": file, "error": cause})

    @contextmanager
    def failing_as(self, files: Sequence[str]) -> Iterator[None]:
        """For a job on all of `files` at once: JSON gets a line even if that job fails."""
        try:
            yield
        except TdenetError as error:
            if self._as_json:
                file = next(
                    (file for file in files if str(error).startswith(f"{file}: ")), files[0]
                )
                output.print_json({"file": file, "error": str(error).removeprefix(f"{file}: ")})
            raise


def _title(key: str) -> str:
    unit = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    return key.removesuffix(unit).replace("_", " ") + _UNITS.get(unit, "")


def _cell(value: Any, form: str) -> str:
    if isinstance(value, str):
        return value
    return "none" if value is None else format(value, form)


def check_plot(path: Path | None, inputs: Iterable[object], panels: int = 1) -> None:
    """Refuse a plot that could not be written, or would replace one of `inputs`."""
    if path:
        from tdenet.io import atomic, plots

        plots.check_plot(path, panels)
        atomic.check_output(path, [str(name) for name in inputs if name])
