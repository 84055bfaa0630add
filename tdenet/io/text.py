"""Text that people type, however their editor saved it."""

import codecs
import os
import re
from pathlib import Path
from typing import Any
from unicodedata import normalize

import yaml

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath

# A text file is read whole. A larger one is probably a recording that was given by mistake.
_MAX_BYTES = 64 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: StrPath) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and anything else as Windows-1252. Lines end in `\\n`."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise TdenetError((error.strerror or str(error)).lower(), path) from error
    if len(content) > _MAX_BYTES:
        raise TdenetError(f"is over {_MAX_BYTES >> 20} MB, too large for a text file", path)
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = re.sub(r"\r\n?", "\n", text)
    # No-break spaces come with text from web pages, and Ctrl-Z ends a file from DOS.
    return text.replace("\xa0", " ").rstrip("\x1a")


def find_named_file(name: str, folder: Path) -> Path | None:
    """The file that a table or a scene in `folder` names, on whichever system it was written."""
    # Windows writes backslashes, and macOS may store accents apart from their letters.
    home = os.path.expanduser(name)  # noqa: PTH111 (this one cannot fail)
    spellings = [name, home, *(normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))]
    return next((folder / s for s in spellings if os.path.isfile(folder / s)), None)  # noqa: PTH113


class _Loader(yaml.SafeLoader):
    """Refuses a key that appears twice, where plain YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{name!r} appears twice", key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    """People who write 045 mean 45, where YAML 1.1 reads octal."""
    is_decimal = re.fullmatch(r"[-+]?\d+", node.value)
    return int(node.value) if is_decimal else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)


def parse_yaml(text: str, name: str) -> Any:
    """Plain values from YAML, which cannot build objects or run code. `name` heads any error."""
    # People put tabs after a colon and at the ends of lines, where PyYAML refuses them.
    text = re.sub(r"(?m)(?<=[:,])\t+|[ \t]+$", " ", text)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise TdenetError(f"{line}{error.problem}", name) from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise TdenetError("is not YAML text", name) from error


def read_yaml(path: StrPath) -> Any:
    """`parse_yaml` of a file."""
    return parse_yaml(read_text(path), str(path))
