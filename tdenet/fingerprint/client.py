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
# These end a wait for a server that hangs or never stops sending. Real answers are far within them.
_TIMEOUT_S = 60
_MAX_ANSWER_BYTES = 1 << 24
_MAX_QUOTED_BYTES = 300  # Of an error page, which may be a proxy's HTML.


def is_url(library: object) -> bool:
    return isinstance(library, str) and library.lower().startswith(("http://", "https://"))


def _abilities(answer: dict[str, Any]) -> tuple[FrontEnd, bool]:
    """A server's front end, and whether it searches for changes of speed."""
    kinds = {kind: kind for kind in get_args(FrontEnd)}
    return kinds[answer["front_end"]], "max_speed_change" in answer


class RemoteLibrary:
    """The server at `url`."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        self.front_end, self._searches_speeds = self._request("/library", None, _abilities)

    def match(
        self, fingerprint: Fingerprint, hint: Hint | None = None, *, max_speed_change: float = 0.0
    ) -> Match | None:
        """Like `Library.match`."""
        if max_speed_change and not self._searches_speeds:  # It would answer "no match".
            raise TdenetError("is too old a server to search for changes of speed", self.url)
        fields = {"max_speed_change": max_speed_change}
        if hint is not None:
            fields |= {"track": hint.track, "offset_s": round(hint.offset, 4)}
            fields |= {"speed": hint.speed, "pitch": hint.pitch}
        return self._request(
            f"/match?{urllib.parse.urlencode(fields)}",
            fingerprint.to_bytes(),
            lambda answer: answer["match"] and Match.from_dict(answer["match"]),
        )

    def _request(self, route: str, body: bytes | None, parse: Callable[[Any], _T]) -> _T:
        """GET `route`, or POST `body` to it, and `parse` the JSON of the answer."""
        try:
            is_local = urllib.parse.urlsplit(self.url).hostname in LOOPBACK
            opener = urllib.request.build_opener(
                urllib.request.ProxyHandler({} if is_local else None)
            )
            request = urllib.request.Request(
                self.url + route, body, {"Content-Type": "application/octet-stream"}
            )
            with opener.open(request, timeout=_TIMEOUT_S) as response:
                return parse(json.loads(response.read(_MAX_ANSWER_BYTES)))
        except urllib.error.HTTPError as error:
            cause = error.read(_MAX_QUOTED_BYTES).decode(errors="replace")
            raise TdenetError(f"answered {error.code}: {cause}", self.url) from error
        except (OSError, http.client.HTTPException) as error:
            raise TdenetError(
                f"cannot be reached ({getattr(error, 'reason', error)})", self.url
            ) from error
        except (ValueError, KeyError, TypeError) as error:
            raise TdenetError("is not a tdenet server", self.url) from error
