"""Positions from a table, as people type it or a spreadsheet saves it."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.tables import Row

log = logging.getLogger(__name__)

_AXES = {"x": 0, "y": 1, "z": 2, "east": 0, "easting": 0, "north": 1, "northing": 1}
_AXES |= dict.fromkeys(["alt", "altitude", "elev", "elevation", "height", "up"], 2)
_METRES = {"m", "metres", "meters"}
_METRES_IN = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}
_METRES_IN |= {"ft": 0.3048, "feet": 0.3048, "km": 1e3}
_METRES_IN |= dict.fromkeys(["millimetres", "millimeters"], 1e-3)
_METRES_IN |= dict.fromkeys(["centimetres", "centimeters"], 1e-2)
_DEGREES = {"lat", "latitude", "lon", "long", "longitude"}

_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_COMMENT_AFTER_ROW = re.compile(r"(?m)(?<=\d)[ \t]+#[^,;\n]*$")
_SPACED_DECIMAL_COMMAS = re.compile(r"\d,\d+ +[-+−]?\d+,\d")
# A comment, unless it is a spreadsheet's error; or a spreadsheet's last row.
_NO_DATA = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)|(?i:total|sum|mean|average):?$")
# In the order in which they are tried. A comma comes late, since it may be a decimal mark.
_SEPARATORS = ";\t|, "
# A survey may list far more points than one array has. Beyond this, it is some other file.
_MAX_ROWS = 10_000
# A cell of more words is a title or a note that happens to hold an "x".
_MAX_HEADER_WORDS = 4


class _Line(NamedTuple):
    number: int
    cells: list[str]


class _Column(NamedTuple):
    place: int
    metres_per_unit: float = 1.0


def parse_table(text: str, name: str, files: Sequence[StrPath] = ()) -> np.ndarray:
    """Positions `(microphones, 3)` in metres. `name` heads any message.

    If a column names each of several `files`, those rows are taken in that order.
    """
    table = _find_table(text, name)
    return np.array([table.position(line) for line in table.lines_of(files)])


@dataclass(frozen=True)
class _Table:
    name: str
    lines: list[_Line]
    columns: dict[int, _Column]
    """By axis: 0 is x, 1 is y and 2 is z."""
    width: int

    def position(self, line: _Line) -> list[float]:
        cells = [*line.cells, *[""] * self.width]
        row = Row({"xyz"[axis]: cells[column.place] for axis, column in self.columns.items()})
        row.path, row.line = self.name, line.number
        row.has_decimal_points = any("." in cell and _NUMBER.fullmatch(cell) for cell in cells)
        if len(line.cells) > self.width:
            raise row.error("has more cells than the first row; is there a decimal comma?")
        position = [0.0, 0.0, 0.0]
        for axis, column in sorted(self.columns.items()):
            position[axis] = row.number("xyz"[axis]) * column.metres_per_unit
        return position

    def lines_of(self, files: Sequence[StrPath]) -> list[_Line]:
        """The lines that name `files`, in their order; all lines if no column names each."""
        if len(files) < 2:
            return self.lines
        stems = [_stem(str(file)) for file in files]
        coordinates = {column.place for column in self.columns.values()}
        for place in set(range(self.width)) - coordinates:
            labels = [_stem(cells[place]) if place < len(cells) else "" for _, cells in self.lines]
            rows = [_row_named(stem, labels) for stem in stems]
            found = [row for row in rows if row is not None]
            if len(set(found)) == len(files):
                return [self.lines[row] for row in found]
            if any(row not in (None, expected) for expected, row in enumerate(rows)):
                log.warning(
                    "%s: names only some of the files, so its rows are taken in order", self.name
                )
        return self.lines


def _row_named(name: str, labels: list[str]) -> int | None:
    """The one label that is `name`, or else that begins it, as `a` does `a_0601`."""
    same = [row for row, label in enumerate(labels) if label == name]
    leading = [
        row
        for row, label in enumerate(labels)
        if label and re.match(re.escape(label) + r"[\W_]", name)
    ]
    candidates = same or leading
    return candidates[0] if len(candidates) == 1 else None


def _stem(name: str) -> str:
    return normalize("NFC", PureWindowsPath(name).stem).casefold()


def _find_table(text: str, name: str) -> _Table:
    """Try each separator: first for a header that names x and y, then for rows of numbers."""
    numbered = enumerate(_COMMENT_AFTER_ROW.sub("", text).split("\n"), 1)
    filled = [(number, line) for number, line in numbered if line.strip(_SEPARATORS)]
    if len(filled) > _MAX_ROWS:
        raise TdenetError(f"has over {_MAX_ROWS} rows, too many for a geometry", name)
    splits = [(separator, _split(filled, separator)) for separator in _SEPARATORS]

    for separator, lines in splits:
        for place, (_, cells) in enumerate(lines):
            is_numpy_header = separator == " " and cells[0] == "#"
            header = cells[1:] if is_numpy_header else cells
            if columns := _columns_of_header(header, name):
                rows = [line for line in lines[place + 1 :] if _is_data(line.cells, header)]
                return _Table(name, rows, columns, len(header))

    if any(_SPACED_DECIMAL_COMMAS.search(line) and ", " not in line for _, line in filled):
        splits.reverse()
    for separator, lines in splits:
        has_numbers = [len(_numeric_places(line.cells)) > 1 for line in lines]
        if not any(has_numbers):
            continue
        first = has_numbers.index(True)
        above = lines[first - 1].cells if first else []
        if separator != " " and len(above) == len(lines[first].cells):
            header_text = ", ".join(above)
            raise TdenetError(f"name the columns x, y and z, and not {header_text:.60}", name)
        return _without_header(name, [line for line in lines[first:] if _is_data(line.cells, [])])
    raise TdenetError("needs a row of x, y and perhaps z in metres for each microphone", name)


def _split(numbered_text: list[tuple[int, str]], separator: str) -> list[_Line]:
    lines = []
    for number, line in numbered_text:
        try:
            [cells] = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
        except csv.Error:
            cells = [line]
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(_Line(number, cells))
    return lines


def _is_data(cells: list[str], header: list[str]) -> bool:
    return cells != header and not _NO_DATA.match(cells[0])


def _columns_of_header(cells: list[str], name: str) -> dict[int, _Column] | None:
    """The columns of a row such as `Name, X (cm), Y (cm)`, by axis; None if it is no header."""
    titles = [_words(cell) for cell in cells]
    if ["e"] in titles and ["n"] in titles:  # As surveyors write them.
        titles = [{"e": ["east"], "n": ["north"]}.get("".join(words), words) for words in titles]
    columns: dict[int, _Column] = {}
    for place, words in enumerate(titles):
        axes = {_AXES[word] for word in words if word in _AXES}
        if len(axes) == 1 and len(words) <= _MAX_HEADER_WORDS:
            columns.setdefault(axes.pop(), _Column(place, _metres_per_unit(words)))
    if {0, 1} <= columns.keys():
        return columns
    if sum(not _DEGREES.isdisjoint(words) for words in titles) > 1:
        raise TdenetError("holds latitude and longitude; convert them to metres, as in UTM", name)
    return None


def _metres_per_unit(words: list[str]) -> float:
    units = [_METRES_IN[word] for word in words if word in _METRES_IN]
    return units[-1] if units and _METRES.isdisjoint(words) else 1.0


def _words(cell: str) -> list[str]:
    """`posX`, `x_mm` and `xmm` are two words each. In `position in x`, `in` is no unit."""
    apart = re.sub(r"(?<=[a-z])(?=[XYZ]\b)|(?<=^[xyzXYZ])(?=[cm]?m$)", " ", cell).lower()
    return re.findall(r"[a-z]+", re.sub(r"\bin (?=\w)", "", apart))


def _numeric_places(cells: list[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]


def _without_header(name: str, lines: list[_Line]) -> _Table:
    rows = [line.cells for line in lines]
    if [cells[0].lower() for cells in rows] in (["x", "y"], ["x", "y", "z"]):
        raise TdenetError("is transposed; give each microphone a row", name)
    # A column whose first cell is damaged is still a coordinate.
    counts = Counter(place for cells in rows for place in _numeric_places(cells))
    mostly_numeric = (place for place, count in counts.items() if 2 * count >= len(rows))
    places = sorted({*_numeric_places(rows[0]), *mostly_numeric})

    if _counts_the_rows(rows, places[0]):
        remainders = {tuple(cells[places[1] :]) for cells in rows}
        if len(places) == 3 and len(remainders) == len(rows) > 2:
            raise TdenetError("its first numbers may be x or a count; add a header: id,x,y", name)
        if len(places) == 4:
            places = places[1:]
    if len(places) > 3:
        raise TdenetError(
            f"line {lines[0].number} has {len(places)} numbers, and a microphone has x, y "
            "and z; is the table transposed, or is there a decimal comma?",
            name,
        )
    columns = {axis: _Column(place) for axis, place in enumerate(places)}
    return _Table(name, lines, columns, len(rows[0]))


def _counts_the_rows(rows: list[list[str]], place: int) -> bool:
    """Whether a column reads 0, 1, 2, … or 1, 2, 3, …"""
    column = [cells[place] if place < len(cells) else "" for cells in rows]
    return any(column == [str(start + n) for n in range(len(rows))] for start in (0, 1))
