"""All that the commands print: results as a table, JSON or CSV, and warnings and errors.

Users' text stays text in each of them.
"""

from __future__ import annotations

import itertools
import json
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from tdenet.cli.inputs import Input
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.evaluation.metrics import Record

Row = Mapping[str, Any]

_UNITS = {"deg": "°", "hz": "Hz", "ppm": "ppm", "m": "m", "ms": "ms", "s": "s"}


@dataclass(frozen=True)
class Column:
    """A key of the rows, and how a table shows it. The format `s` is text, aligned to the left."""

    key: str
    format: str = "s"
    # A table is printed as it grows, so its first rows fix its widths. This leaves room for later
    # numbers as long as "-179.99".
    width: int = 7
    title: str | None = None

    def heading(self) -> str:
        """`title`, or else the key with its unit in brackets: `time_s` is "time (s)"."""
        *words, last = self.key.split("_")
        unit = f"({_UNITS[last]})" if words and last in _UNITS else last
        return self.title or " ".join([*words, unit])

    def widened(self, rows: Iterable[Row]) -> Self:
        """This column, with room for `rows`."""
        return replace(self, width=max(len(self.cell(row)) for row in rows))

    def cell(self, row: Row) -> str:
        """The row's value as text, padded to the width."""
        value = row.get(self.key)
        if not isinstance(value, str):
            value = "none" if value is None else format(value, self.format)
        pad = str.ljust if self.format == "s" else str.rjust
        return pad(printable(value), self.width)


def text_column(key: str, texts: Iterable[str]) -> Column:
    """A column that is wide enough for all of `texts`."""
    return Column(key, width=max(len(printable(text)) for text in texts))


def file_column(inputs: Iterable[Input]) -> Column:
    return text_column("file", (given.name for given in inputs))


class _LoggedWarnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class Printer:
    """Prints a command's results in the format that its flags chose, each as soon as it is known.

    A result comes in two shapes: a record, which is one line of JSON, and rows for a table or CSV.
    """

    def __init__(
        self, as_json: bool = False, as_csv: bool = False, json_frames: bool = False
    ) -> None:
        if as_json + as_csv + json_frames > 1:
            raise TdenetError("choose one output format")
        self.as_json, self.as_csv, self.json_frames = as_json, as_csv, json_frames
        self.exit_status = 0
        """1 once an input has failed."""
        self._logged = _LoggedWarnings()
        self.begin_table([])

    def begin_table(self, columns: Iterable[Column], *, has_header: bool = True) -> None:
        """Later rows have these columns. The header waits for the first of them."""
        self._columns = list(columns)
        self._needs_header = has_header

    def result(self, record: Row, rows: Iterable[Row], name: str = "") -> None:
        """Print the result for the input `name`, and the record's warnings."""
        for warning in record.get("warnings", ()):
            report("warning", f"{name}: {warning}" if name else warning)
        if self._logged.messages:  # These are on standard error already.
            record = {**record, "warnings": [*record.get("warnings", ()), *self._logged.messages]}
        if self.as_json:
            _print_json(record)
        self.rows(rows)

    def frame(self, record: Row, rows: Iterable[Row]) -> None:
        """Print the result for one window."""
        if self.json_frames:
            _print_json(record)
        self.rows(rows)

    def rows(self, rows: Iterable[Row]) -> None:
        """Add to the table or the CSV, if that is the format."""
        if self.as_json or self.json_frames:
            return
        rows = list(rows)
        if self._needs_header:
            self._print_header(rows)
        for row in rows:
            self._print_row(row)

    def scores(self, scores: Sequence[Record]) -> None:
        """Print an evaluation. Each of its conditions gets a table of its own."""
        if self.as_json or self.as_csv:
            records = [score.to_dict() for score in scores]
            self.begin_table(map(Column, dict.fromkeys(itertools.chain(*records))))
            for record in records:
                self.result(record, [record])
            return
        for condition, group in itertools.groupby(scores, lambda score: score.describe()):
            rows = [score.cells() for score in group]
            method, *figures = rows[0]
            columns = [Column(title, ">", width=0, title=title) for title in figures]
            self.begin_table([Column(method, width=0), *columns])
            print_text(condition)
            self.rows(rows)
            print()

    @contextmanager
    def reporting_failure(self, given: Input, *, is_fatal: bool = False) -> Iterator[None]:
        """Report an error in the block as that of `given`. Unless it is fatal, carry on.

        Warnings that the block logs go into the JSON of the next result.
        """
        logger = logging.getLogger("tdenet")
        self._logged.messages.clear()
        logger.addHandler(self._logged)
        try:
            yield
        except TdenetError as error:
            file, cause = given.blame(error)
            if self.as_json or self.json_frames:
                _print_json(Input((file,), given.face).record() | {"error": cause})
            if is_fatal:
                raise
            report("error", f"{file}: {cause}")
            self.exit_status = 1
        finally:
            logger.removeHandler(self._logged)

    def _print_header(self, first_rows: Sequence[Row]) -> None:
        self._needs_header = False
        if self.as_csv:
            self._print_row({column.key: column.key for column in self._columns})
            return
        header = {column.key: column.heading() for column in self._columns}
        self._columns = [column.widened([header, *first_rows]) for column in self._columns]
        self._print_row(header)

    def _print_row(self, row: Row) -> None:
        if self.as_csv:
            from tdenet.io.tables import csv_line

            line = csv_line(row.get(column.key) for column in self._columns)
            print(_encodable(line), end="", flush=True)
            return
        print("  ".join(column.cell(row) for column in self._columns).rstrip(), flush=True)


def _print_json(record: Row) -> None:
    print(json.dumps(record), flush=True)


def print_text(text: object) -> None:
    """One line on standard output, such as the path of what was written."""
    print(printable(str(text)), flush=True)


def report(kind: str, message: str) -> None:
    """One line on standard error."""
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would obey or cannot show."""
    escaped = (letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return _encodable("".join(escaped))


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
