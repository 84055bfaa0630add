"""Positions from Acoular's XML, which has a `<pos x="…" y="…" z="…"/>` for each microphone."""

import re
from xml.parsers import expat

import numpy as np

from tdenet.errors import TdenetError
from tdenet.io.tables import Row

_FIRST_TAG = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|[\w:]+(>\s*<|\s+[\w:]+\s*=))", re.IGNORECASE)
_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*>", re.IGNORECASE)


def is_xml(text: str) -> bool:
    """Whether `text` begins as XML does."""
    return bool(_FIRST_TAG.match(text))


def parse_acoular(text: str, path: str) -> np.ndarray:
    """Positions `(microphones, 3)` in metres, in the order of the `pos` elements."""
    parser = expat.ParserCreate()
    positions = []

    def read_element(tag: str, attributes: dict[str, str]) -> None:
        if tag.lower() != "pos":
            return
        row = Row({"z": "0"} | {key.lower(): value for key, value in attributes.items()})
        row.path, row.line = path, parser.CurrentLineNumber
        if not {"x", "y"} <= row.keys():
            raise row.error("a <pos> needs the attributes x and y, in metres")
        positions.append([row.number(axis) for axis in "xyz"])

    def refuse_dtd(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        # Only a DTD can define entities, which may expand without bound or name other files.
        if system or has_subset:
            raise TdenetError("has a DTD, which is not read; remove its <!DOCTYPE …>", path)

    parser.StartElementHandler = read_element
    parser.StartDoctypeDeclHandler = refuse_dtd
    try:
        # The text is decoded already, and an editor that changes the encoding leaves the old name.
        parser.Parse(_DECLARATION.sub(r"\1", text), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise TdenetError(f"line {error.lineno}: is not valid XML: {cause}", path) from error
    if not positions:
        raise TdenetError('needs a <pos x="…" y="…" z="…"/> for each microphone', path)
    return np.array(positions)
