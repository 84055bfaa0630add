"""Arrays that are slow to make and safe to lose."""

import contextlib
import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from tdenet.errors import TdenetError
from tdenet.io.atomic import atomic_path
from tdenet.io.progress import ProgressMeter

_LOCK_POLL_S = 0.5  # Soon enough not to be noticed, and seldom enough for a file server.


def cache_path(kind: str, version: int, key: str) -> Path:
    """A file in `$TDENET_CACHE`, or else in `tdenet` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tdenet"
    digest = hashlib.sha256(key.encode(errors="surrogateescape")).hexdigest()[:16]
    folder = Path(os.environ.get("TDENET_CACHE") or default)
    return folder / f"{kind}-v{version}-{digest}.safetensors"


def file_stamp(path: Path) -> str:
    """Text that changes when the file does."""
    try:
        status = path.stat()
    except OSError:
        return str(path)
    return f"{path} {status.st_size} {status.st_mtime_ns}"


def read_cache(path: Path) -> dict[str, np.ndarray] | None:
    """The arrays, or None if they are missing or damaged."""
    try:
        return load_file(path)
    except (OSError, SafetensorError):
        return None


def write_cache(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Store the arrays if the folder allows it; the work goes on either way."""
    with contextlib.suppress(TdenetError), atomic_path(path) as scratch:
        scratch.write_bytes(save(arrays))


@contextlib.contextmanager
def cache_lock(
    path: Path, title: str, status: Callable[[], str] = lambda: "waiting for another process"
) -> Iterator[None]:
    """Let one process at a time make the cache file `path`; the others show `status` and wait.

    The lock ends with its process, even a killed one. Where the file system has no locks, each
    process does the work for itself.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_suffix(".lock").open("ab"))
            if not _try_lock(lock):
                with ProgressMeter(title) as meter:
                    while not _try_lock(lock):
                        meter.update(status())
                        time.sleep(_LOCK_POLL_S)
        yield


def _try_lock(file: IO[bytes]) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True
