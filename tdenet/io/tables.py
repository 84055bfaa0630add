"""CSV, in and out."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.text import read_text

_SEPARATORS = ",;\t|"
_FORMULA = re.compile(r"[=+\-@\t\r].", re.DOTALL)
_DECIMAL_POINT = re.compile(r"[-+−]?\d*\.\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# Rows of titles and notes that may stand above a header. More would read all of a wrong file.
_TITLE_ROWS = 20


def csv_line(values: Iterable[object]) -> str:
    """One CSV row. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    line = io.StringIO()
    csv.writer(line).writerow(
        f"'{v}" if isinstance(v, str) and _FORMULA.match(v) else v for v in values
    )
    return line.getvalue().removesuffix("\r\n") + "\n"


class Row(dict[str, str]):
    """Cells by column name. It knows where it came from, and so what to say when it is wrong."""

    path = ""
    line = 0
    has_decimal_points = False

    def error(self, cause: str) -> TdenetError:
        return TdenetError(f"line {self.line}: {cause}", self.path)

    def number(self, column: str) -> float:
        """A finite number, written with a decimal point or a decimal comma."""
        if column not in self:
            raise self.error(f"the table needs a column {column}")
        text = self[column].replace("−", "-")
        if self.has_decimal_points and _THOUSANDS.fullmatch(text):
            raise self.error(f"{column} is {text!r}, which may be thousands; remove the comma")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{column} must be a plain number, and is {text!r}")
        return value


def read_table(path: StrPath, columns: Sequence[tuple[str, ...]]) -> list[Row]:
    """The rows of a table whose header has one of the names in each of `columns`.

    The separator, the letter case and spacing of the header, title rows and empty rows may vary.
    """
    return _read_rows(read_text(path), columns, path)


def read_headerless(path: StrPath, names: Sequence[str]) -> list[Row]:
    """The rows of a table that needs no header, since its columns are always `names`."""
    text = read_text(path).lstrip("\n")
    first_line = text.partition("\n")[0]
    if not re.search(r"\d", first_line):  # It has been given one all the same.
        text = text.removeprefix(first_line)
    separator = max(_SEPARATORS, key=first_line.count)
    rows = _read_rows(f"{separator.join(names)}\n{text}", [(name,) for name in names], path)
    for row in rows:
        row.line -= 1
    return rows


def _read_rows(text: str, columns: Sequence[tuple[str, ...]], path: StrPath) -> list[Row]:
    for separator in _SEPARATORS:
        rows = _parse(text, separator, columns, str(path))
        if rows is None:
            continue
        has_points = any(_DECIMAL_POINT.fullmatch(cell) for row in rows for cell in row.values())
        for row in rows:
            row.has_decimal_points = has_points
        return rows
    wanted = "; ".join(" or ".join(names) for names in columns)
    raise TdenetError(f"needs a header with these columns: {wanted}", path)


def _parse(
    text: str, separator: str, columns: Sequence[tuple[str, ...]], name: str
) -> list[Row] | None:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    header: list[str] = []
    rows = []
    try:
        for line in reader:
            cells = [cell.strip() for cell in line]
            names = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in cells]
            if all(set(choices) & set(names) for choices in columns):
                header = names
            elif header and any(cells):
                row = Row(zip(header, cells + [""] * len(header), strict=False))
                row.path, row.line = name, reader.line_num
                rows.append(row)
                if any(cells[len(header) :]):
                    raise row.error("has more cells than the header; is there a decimal comma?")
            elif not header and reader.line_num > _TITLE_ROWS:
                break
    except csv.Error as error:
        raise TdenetError(f"line {reader.line_num}: {error}", name) from error
    return rows if header else None
