"""Where the microphones are: a table as people save it, a preset, or an array."""

import csv
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from unicodedata import normalize

import numpy as np
from numpy.typing import ArrayLike

from tdenet.errors import TdenetError
from tdenet.io.arrays import MAX_MICROPHONES, PRESETS, is_preset, preset
from tdenet.io.atomic import StrPath
from tdenet.io.tables import Row
from tdenet.io.text import read_text

log = logging.getLogger(__name__)

Mics = StrPath | ArrayLike
"""A geometry file, a preset, or positions `(microphones, 2 or 3)` in metres."""

_AXES = {"x": 0, "y": 1, "z": 2, "east": 0, "easting": 0, "north": 1, "northing": 1}
_AXES |= dict.fromkeys(["alt", "altitude", "elev", "elevation", "height", "up"], 2)
_UNITS = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}
_UNITS |= {"ft": 0.3048, "feet": 0.3048, "km": 1e3}
_UNITS |= dict.fromkeys(["millimetres", "millimeters"], 1e-3)
_UNITS |= dict.fromkeys(["centimetres", "centimeters"], 1e-2)
_DEGREES = {"lat", "latitude", "lon", "long", "longitude"}
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
# A comment, unless it is a spreadsheet's error; or a spreadsheet's last row.
_NO_DATA = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)|(?i:total|sum|mean|average):?$")
_MIN_SPACING, _MIN_APERTURE = 1e-4, 5e-3
_MAX_ROWS = 10_000

_Line = tuple[int, list[str]]


def read_positions(mics: Mics, files: Sequence[StrPath] = ()) -> np.ndarray:
    """Positions `(microphones, 3)` in metres, in float64.

    If a column of the table names each of several `files`, those rows are taken in that order.
    """
    if not isinstance(mics, str | os.PathLike):
        return _checked(_from_array(mics), "the geometry")
    if isinstance(mics, str) and is_preset(mics) and not Path(mics).is_file():
        return _checked(preset(mics), mics)
    if not Path(mics).exists():
        raise TdenetError(f"{mics}: no such file, and none of the presets {PRESETS}")
    table = _read_table(mics)
    return _checked(np.array([table.position(line) for line in table.lines_of(files)]), str(mics))


def _from_array(mics: ArrayLike) -> np.ndarray:
    try:
        positions = np.asarray(mics.cpu() if hasattr(mics, "cpu") else mics).astype(float)
    except (TypeError, ValueError) as error:
        raise TdenetError("the geometry must be numbers of the shape (microphones, 3)") from error
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        raise TdenetError(
            f"the geometry must have the shape (microphones, 3), not {positions.shape}; "
            "is it transposed?"
        )
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _checked(positions: np.ndarray, name: str) -> np.ndarray:
    if not 2 <= len(positions) <= MAX_MICROPHONES:
        raise TdenetError(
            f"{name}: needs 2 to {MAX_MICROPHONES} positions, and has {len(positions)}"
        )
    if not (np.abs(positions) < 1e9).all():
        raise TdenetError(f"{name}: holds a coordinate that is not finite, or beyond the Earth")
    gaps = np.linalg.norm(positions - positions[:, None], axis=-1)
    if _MIN_SPACING < gaps.max() < _MIN_APERTURE:
        raise TdenetError(f"{name}: is under 5 mm across; are these metres, and not degrees?")
    if len(same := np.argwhere(np.triu(gaps < _MIN_SPACING, 1))):
        raise TdenetError(
            f"{name}: microphones {same[0, 0]} and {same[0, 1]} are at the same place"
        )
    return positions


@dataclass(frozen=True)
class _Table:
    path: StrPath
    lines: list[_Line]
    columns: dict[int, tuple[int, float]]
    """For each axis, its column and the metres in its unit."""
    width: int

    def position(self, line: _Line) -> list[float]:
        number, cells = line
        padded = [*cells, *[""] * self.width]
        row = Row({"xyz"[axis]: padded[column] for axis, (column, _) in self.columns.items()})
        row.place = f"{self.path}: line {number}"
        row.has_decimal_points = any("." in cell and _NUMBER.fullmatch(cell) for cell in cells)
        if len(cells) > self.width:
            raise row.error("has more cells than the first row; is there a decimal comma?")
        return [
            row.number("xyz"[a]) * self.columns[a][1] if a in self.columns else 0 for a in range(3)
        ]

    def lines_of(self, files: Sequence[StrPath]) -> list[_Line]:
        names = [_stem(str(file)) for file in files]
        for column in set(range(self.width)) - {column for column, _ in self.columns.values()}:
            labels = [
                _stem(cells[column]) if column < len(cells) else "" for _, cells in self.lines
            ]
            rows = [_row_named(name, labels) for name in names]
            if None not in rows and len(set(rows)) == len(rows) > 1:
                return [self.lines[row] for row in rows if row is not None]
            if len(rows) > 1 and any(row not in (None, place) for place, row in enumerate(rows)):
                log.warning(
                    "%s: names only some of the files, so its rows are taken in order", self.path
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
    return (same or leading)[0] if len(same or leading) == 1 else None


def _stem(name: str) -> str:
    return normalize("NFC", PureWindowsPath(name).stem).casefold()


def _read_table(path: StrPath) -> _Table:
    plain = re.sub(r"(?m)(?<=\d)[ \t]+#[^,;\n]*$", "", read_text(path))  # Comments after a row.
    text = [line for line in enumerate(plain.split("\n"), 1) if line[1].strip(" \t,;|")]
    if len(text) > _MAX_ROWS:
        raise TdenetError(f"{path}: has over {_MAX_ROWS} rows, too many for a geometry")
    # A comma is the last guess but one, since it may be a decimal mark between the others.
    splits = [_split(text, separator) for separator in ";\t|, "]
    spaced = splits[-1]
    for lines in splits:
        for place, (_, cells) in enumerate(lines):
            cells = cells[cells[0] == "#" and lines is spaced :]  # As NumPy writes a header.
            if columns := _header(cells, path):
                rows = [line for line in lines[place + 1 :] if _is_data(line[1], cells)]
                return _Table(path, rows, columns, len(cells))
    if any(re.search(r"\d,\d+ +[-+−]?\d+,\d", line) and ", " not in line for _, line in text):
        splits.reverse()
    for lines in splits:
        first = next((n for n, (_, cells) in enumerate(lines) if len(_numeric(cells)) > 1), None)
        if first is not None:
            if (
                first
                and len(above := lines[first - 1][1]) == len(lines[first][1])
                and lines is not spaced
            ):
                raise TdenetError(
                    f"{path}: name the columns x, y and z, and not {', '.join(above):.60}"
                )
            return _without_header(path, [line for line in lines[first:] if _is_data(line[1], [])])
    raise TdenetError(f"{path}: needs a row of x, y and perhaps z in metres for each microphone")


def _split(text: list[tuple[int, str]], separator: str) -> list[_Line]:
    lines = []
    for number, line in text:
        try:
            [cells] = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
        except csv.Error:
            cells = [line]
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((number, cells))
    return lines


def _is_data(cells: list[str], header: list[str]) -> bool:
    return cells != header and not _NO_DATA.match(cells[0])


def _header(cells: list[str], path: StrPath) -> dict[int, tuple[int, float]] | None:
    """The columns of a row such as `Name, X (cm), Y (cm)`; None if it is no header."""
    columns: dict[int, tuple[int, float]] = {}
    names = [_words(cell) for cell in cells]
    if ["e"] in names and ["n"] in names:
        names = [{"e": ["east"], "n": ["north"]}.get("".join(words), words) for words in names]
    for column, words in enumerate(names):
        if len(axes := {_AXES[word] for word in words if word in _AXES}) == 1 and len(words) <= 4:
            unit = next((_UNITS[word] for word in reversed(words) if word in _UNITS), 1.0)
            columns.setdefault(
                axes.pop(), (column, 1.0 if {"m", "metres", "meters"} & {*words} else unit)
            )
    if {0, 1} <= columns.keys():
        return columns
    if sum(bool(_DEGREES & {*words}) for words in names) > 1:
        raise TdenetError(
            f"{path}: holds latitude and longitude; convert them to metres, as in UTM"
        )
    return None


def _words(cell: str) -> list[str]:
    """`posX`, `x_mm` and `xmm` are two words each. In `position in x`, `in` is no unit."""
    apart = re.sub(r"(?<=[a-z])(?=[XYZ]\b)|(?<=^[xyzXYZ])(?=[cm]?m$)", " ", cell).lower()
    return re.findall(r"[a-z]+", re.sub(r"\bin (?=\w)", "", apart))


def _numeric(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]


def _without_header(path: StrPath, lines: list[_Line]) -> _Table:
    # A column whose first cell is damaged is still a coordinate.
    counts = Counter(column for _, cells in lines for column in _numeric(cells))
    usual = (column for column, count in counts.items() if 2 * count >= len(lines))
    numeric = sorted({*_numeric(lines[0][1]), *usual})
    counted = [cells[numeric[0] : numeric[0] + 1] for _, cells in lines]
    is_counter = any(counted == [[str(n + start)] for n in range(len(lines))] for start in (0, 1))
    if [cells[0].lower() for _, cells in lines] in (["x", "y"], ["x", "y", "z"]):
        raise TdenetError(f"{path}: is transposed; give each microphone a row")
    others = {tuple(cells[numeric[1] :]) for _, cells in lines}
    if len(numeric) == 3 and is_counter and len(others) == len(lines) > 2:
        raise TdenetError(f"{path}: its first numbers may be x or a count; add a header: id,x,y")
    if len(numeric) == 4 and is_counter:
        numeric = numeric[1:]
    if len(numeric) > 3:
        raise TdenetError(
            f"{path}: line {lines[0][0]} has {len(numeric)} numbers, and a microphone has x, y "
            "and z; is the table transposed, or is there a decimal comma?"
        )
    return _Table(path, lines, {a: (c, 1.0) for a, c in enumerate(numeric)}, len(lines[0][1]))
