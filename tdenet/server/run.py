"""Listening on a socket."""

import logging
import socket

from tdenet.errors import TdenetError, import_extra
from tdenet.fingerprint.client import LOOPBACK
from tdenet.fingerprint.library import Library
from tdenet.io.atomic import StrPath

log = logging.getLogger(__name__)

# Each may hold an upload of 16 MB, so this keeps them within 1 GB. Later clients get a 503.
_MAX_CONNECTIONS = 64


def serve(library: StrPath, *, host: str = "127.0.0.1", port: int = 8000) -> None:
    """Serve a library until the process is stopped. Port 0 takes any free one."""
    uvicorn = import_extra("uvicorn", "serve")
    import_extra("fastapi", "serve")
    from fastapi.middleware.trustedhost import TrustedHostMiddleware

    from tdenet.server.routes import make_app

    app = make_app(Library(library))
    if host in ("127.0.0.1", "localhost"):  # Or a web page could reach it by DNS rebinding.
        app.add_middleware(TrustedHostMiddleware, allowed_hosts=LOOPBACK)
    is_ipv6 = ":" in host
    try:
        family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise TdenetError(f"cannot listen on {host}, port {port} ({error})") from error
    with listener:
        url_host = f"[{host}]" if is_ipv6 else host
        log.info("serving %s at http://%s:%d", library, url_host, listener.getsockname()[1])
        config = uvicorn.Config(app, log_level="warning", limit_concurrency=_MAX_CONNECTIONS)
        uvicorn.Server(config).run([listener])
