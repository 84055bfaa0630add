"""Writes that either finish or leave no trace."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tdenet.errors import TdenetError

StrPath = str | os.PathLike[str]

_SCRATCH = ".partial-"


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse an output file that is a folder or one of `inputs`, under any name."""
    path = Path(path)
    if path.is_dir():
        raise TdenetError("is a folder; give a file name", path)
    if path.exists() and any(Path(other).exists() and path.samefile(other) for other in inputs):
        raise TdenetError("the output would replace an input", path)


def check_new_folder(path: StrPath) -> None:
    """Refuse an output folder that already holds something."""
    if Path(path).exists() and (Path(path).is_file() or any(Path(path).iterdir())):
        raise TdenetError("already exists; choose a new folder", path)


@contextmanager
def atomic_path(path: StrPath, *, keep_existing: bool = False) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, and move it to `path` if the block succeeds."""
    target = Path(path).resolve()
    # The suffix stays last because many writers choose their format by it.
    scratch = target.with_name(f"{_SCRATCH}{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if scratch.is_file():
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
        if keep_existing:
            with suppress(OSError):  # Linking cannot replace a file, but not every disk can link.
                os.link(scratch, target)
        if not (keep_existing and target.exists()):
            scratch.replace(target)
    except OSError as error:
        raise TdenetError(f"cannot write ({error.strerror or error})", path) from error
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        elif scratch.exists():
            scratch.unlink()


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def remove_partial_files(folder: Path) -> None:
    """Clear away the scratch files of a process that was killed while it wrote to `folder`."""
    for scratch in folder.glob(f"{_SCRATCH}*"):
        scratch.unlink()
