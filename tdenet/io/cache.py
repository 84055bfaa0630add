"""Arrays that are slow to make and safe to lose."""

import contextlib
import hashlib
import os
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from tdenet.errors import TdenetError
from tdenet.io.atomic import atomic_path


def cache_path(kind: str, version: int, key: str) -> Path:
    """A file in `$TDENET_CACHE`, or else in `tdenet` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tdenet"
    digest = hashlib.sha256(key.encode(errors="surrogateescape")).hexdigest()[:16]
    return (
        Path(os.environ.get("TDENET_CACHE") or default) / f"{kind}-v{version}-{digest}.safetensors"
    )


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
