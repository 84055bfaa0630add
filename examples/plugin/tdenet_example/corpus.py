"""A reader for files that are named like `anna_take3.flac`, all in one folder."""

import re
from pathlib import Path

from tdenet import Entry


def read_take(path: Path) -> Entry | None:
    """The speaker, so that none is split between training and validation."""
    found = re.fullmatch(r"(.+)_take\d+", path.stem)
    return Entry(group=found[1]) if found else None
