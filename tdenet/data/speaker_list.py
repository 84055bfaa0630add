"""A list of the speakers to train on, such as the 500 of Chen et al."""

import logging
import re
from collections.abc import Sequence
from unicodedata import normalize

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.tables import read_table
from tdenet.io.text import read_text

log = logging.getLogger(__name__)

_SEPARATOR = re.compile(r"[,;\t|]")


def read_speakers(path: StrPath) -> list[str]:
    """The distinct names in a table's `speaker` column, or on the lines of a plain list."""
    lines = [line.strip() for line in read_text(path).splitlines()]
    rows = [[cell for part in _SEPARATOR.split(line) if (cell := _bare(part))] for line in lines]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    if any(len(row) > 1 or row[0].lower() == "speaker" for row in rows):
        names = [row["speaker"] for row in read_table(path, [("speaker",)])]
    else:
        names = [row[0] for row in rows]
    if not (names := list(dict.fromkeys(filter(None, names)))):
        raise TdenetError(f"{path}: names no speakers")
    return names


def choose_speakers(present: Sequence[str], listed: Sequence[str], source: object) -> list[str]:
    """Those of `present` that are `listed`, in their order. `source` heads any message."""
    wanted = {_spelling(name) for name in listed}
    chosen = [name for name in present if _spelling(name) in wanted]
    found = {_spelling(name) for name in chosen}
    if missing := [name for name in listed if _spelling(name) not in found]:
        message = (
            f"{source}: {len(missing)} of its {len(listed)} speakers have no folder with a voice "
            f"and pictures in the training data; the first is {missing[0]!r}"
        )
        if len(chosen) < 2:
            raise TdenetError(message)
        log.warning("%s", message)
    return chosen


def _bare(cell: str) -> str:
    return cell.strip(' "')


def _spelling(name: str) -> str:
    """File systems and editors differ in letter case, and in how they store accents."""
    return normalize("NFC", name).casefold()
