"""A library behind `tdenet serve`. Only fingerprints are sent to it, never the sound."""

import http.client
import json
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from tdenet.errors import TdenetError
from tdenet.fingerprint.peaks import FrontEnd
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match

_T = TypeVar("_T")

LOOPBACK = ("127.0.0.1", "localhost", "::1")
_TIMEOUT_S, _MAX_BYTES = 60, 1 << 24


def is_url(library: object) -> bool:
    return isinstance(library, str) and library.lower().startswith(("http://", "https://"))


class RemoteLibrary:
    """The server at `url`."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        kinds = {kind: kind for kind in get_args(FrontEnd)}
        self.front_end: FrontEnd = self._ask(
            "/library", None, lambda answer: kinds[answer["front_end"]]
        )

    def match(self, fingerprint: Fingerprint, hint: Hint | None = None) -> Match | None:
        """Like `Library.match`."""
        expected = "" if hint is None else f"?track={hint.track}&offset_s={hint.offset:.4f}"
        return self._ask(
            f"/match{expected}",
            fingerprint.to_bytes(),
            lambda a: a["match"] and Match.from_dict(a["match"]),
        )

    def _ask(self, route: str, body: bytes | None, read: Callable[[Any], _T]) -> _T:
        try:
            is_local = urllib.parse.urlsplit(self.url).hostname in LOOPBACK
            opener = urllib.request.build_opener(
                urllib.request.ProxyHandler({} if is_local else None)
            )
            request = urllib.request.Request(
                self.url + route, body, {"Content-Type": "application/octet-stream"}
            )
            with opener.open(request, timeout=_TIMEOUT_S) as response:
                return read(json.loads(response.read(_MAX_BYTES)))
        except urllib.error.HTTPError as error:
            cause = error.read(300).decode(errors="replace")
            raise TdenetError(f"{self.url}: answered {error.code}: {cause}") from error
        except (OSError, http.client.HTTPException) as error:
            raise TdenetError(
                f"{self.url}: cannot be reached ({getattr(error, 'reason', error)})"
            ) from error
        except (ValueError, KeyError, TypeError) as error:
            raise TdenetError(f"{self.url}: is not a tdenet server") from error
