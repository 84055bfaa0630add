"""CSV, in and out."""

import csv
import io
from collections.abc import Iterable, Sequence

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.text import read_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TITLE_ROWS = 20


def csv_line(values: Iterable[object]) -> str:
    """One CSV row. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    cells = (
        f"'{value}"
        if isinstance(value, str) and value[1:] and value.startswith(_FORMULA_STARTS)
        else value
        for value in values
    )
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def read_table(path: StrPath, columns: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """The rows of a table that has `columns`, each with its line number.

    The separator, the letter case and spacing of the header, title rows and empty rows may vary.
    """
    text = read_text(path)
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        header: list[str] = []
        rows = []
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                names = [cell.lower().replace(" ", "_") for cell in cells]
                if set(columns) <= set(names):
                    header = names
                elif header and any(cells):
                    if any(cells[len(header) :]):
                        raise TdenetError(
                            f"{path}: line {reader.line_num} has more cells than the header"
                        )
                    cells += [""] * len(header)
                    rows.append((reader.line_num, dict(zip(header, cells, strict=False))))
                elif not header and reader.line_num > _TITLE_ROWS:
                    break
        except csv.Error as error:
            raise TdenetError(f"{path}: line {reader.line_num}: {error}") from error
        if header:
            return rows
    raise TdenetError(f"{path}: needs a header with the columns {', '.join(columns)}")
