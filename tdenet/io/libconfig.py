"""The syntax of libconfig, in which ODAS is configured. No `@include` is followed."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from tdenet.errors import TdenetError

_TOKEN = re.compile(
    r"""
      (?P<skipped> \s+ | (?:\#|//)[^\n]* | /\*.*?(?:\*/|\Z) )
    | (?P<string>  "(?:[^"\\]|\\.)*+" )
    | (?P<hex>     0x[0-9a-f]{1,16}L{0,2} )
    | (?P<number>  [-+−]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?L{0,2} )
    | (?P<name>    [a-z*][-\w*]* )
    | (?P<mark>    @include | . )
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_CLOSING = {"(": ")", "[": "]"}
# ODAS nests four deep. The limit keeps a damaged file from exhausting the stack.
_MAX_DEPTH = 32


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def without_comments(text: str) -> str:
    """`text` less its comments and its white space."""
    return "".join(token.text for token in _tokens(text))


def parse_libconfig(text: str, path: str) -> dict[str, Any]:
    """Groups become dicts, lists and arrays lists, and numbers floats. Names are in lower case."""
    return _Parser(text, path).group(closing="", depth=0)


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "skipped":
            yield _Token(str(match.lastgroup), match[0], match.start())


class _Parser:
    """Recursive descent, with one token of lookahead."""

    def __init__(self, text: str, path: str) -> None:
        self._text, self._path = text, path
        self._tokens = _tokens(text)
        self._end = _Token("end", "", len(text.rstrip()))
        self._next = next(self._tokens, self._end)

    def group(self, closing: str, depth: int) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        while not self._accept(closing):
            if self._next.text == "@include":
                raise self._error("@include is not followed; paste that file in")
            if self._next.kind != "name":
                raise self._expected(f"a setting or {closing}" if closing else "a setting")
            if self._next.text.lower() in settings:
                raise self._error(f"{self._next.text} appears twice")
            name = self._take()
            if not self._accept("=", ":"):
                raise self._expected(f"= after {name:.40}")
            settings[name.lower()] = self._value(depth + 1)
            self._accept(";", ",")
        return settings

    def _value(self, depth: int) -> Any:
        kind, text, _ = self._next
        if depth > _MAX_DEPTH:
            raise self._error("is nested too deeply")
        if self._accept("{"):
            return self.group("}", depth)
        if self._accept(*_CLOSING):
            return self._list(_CLOSING[text], depth)
        if kind == "number":
            return float(self._take().rstrip("Ll").replace("−", "-"))
        if kind == "hex":
            return float.fromhex(self._take().rstrip("Ll"))
        if text.lower() in ("true", "false"):
            return self._take().lower() == "true"
        if kind != "string":
            raise self._expected("a value")
        parts = []
        while self._next.kind == "string":  # Adjacent strings are one, as in C.
            parts.append(self._take()[1:-1])
        return "".join(parts)

    def _list(self, closing: str, depth: int) -> list[Any]:
        values = []
        while not self._accept(closing):
            values.append(self._value(depth + 1))
            if not self._accept(",") and self._next.text != closing:
                raise self._expected(f"a comma or {closing}")
        return values

    def _take(self) -> str:
        taken, self._next = self._next, next(self._tokens, self._end)
        return taken.text

    def _accept(self, *texts: str) -> bool:
        """Take the next token if it is one of `texts`."""
        is_match = self._next.text in texts
        if is_match:
            self._take()
        return is_match

    def _expected(self, wanted: str) -> TdenetError:
        found = f"{self._next.text!r:.40}" if self._next.text else "the end of the file"
        return self._error(f"expected {wanted}, and found {found}")

    def _error(self, cause: str) -> TdenetError:
        line = self._text.count("\n", 0, self._next.start) + 1
        return TdenetError(f"line {line}: {cause}", self._path)
