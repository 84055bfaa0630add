"""The SQLite file of a library: its schema, its version, and transactions on it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tdenet.errors import LibraryError, TdenetError, too_new
from tdenet.fingerprint import index
from tdenet.io.atomic import atomic_path
from tdenet.io.cache import file_stamp

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"tden")
# How long a writer waits for another. It must outlast the merge of a large index.
_LOCK_TIMEOUT_S = 600
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (front_end TEXT NOT NULL, next_start INTEGER NOT NULL);
CREATE TABLE tracks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    start INTEGER NOT NULL UNIQUE,
    frames INTEGER NOT NULL,
    hashes INTEGER NOT NULL,
    digest BLOB NOT NULL UNIQUE,
    sound INTEGER NOT NULL,
    path BLOB NOT NULL,
    duration REAL NOT NULL,
    file_tags TEXT NOT NULL,
    tags TEXT NOT NULL,
    info TEXT NOT NULL,
    spatial BLOB
);
CREATE INDEX spans ON tracks (start, frames);
CREATE INDEX paths ON tracks (path);
CREATE TABLE peaks (chunk INTEGER PRIMARY KEY, data BLOB NOT NULL);
{index.SCHEMA}
"""


def create(path: Path, front_end: str) -> None:
    """Make an empty library, unless another process just has."""
    log = _write_ahead_log(path)
    if log.exists() and not path.exists():
        raise LibraryError("is left from a library that is gone; delete it first", log)
    with (
        atomic_path(path, keep_existing=True) as scratch,
        _as_library_errors(path),
        closing(sqlite3.connect(scratch)) as db,
    ):
        db.executescript(_SCHEMA)
        db.execute("INSERT INTO settings VALUES (?, 0)", [front_end])
        db.commit()
        db.execute("PRAGMA journal_mode = WAL")


@contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """All or nothing, on a connection of its own. A reader sees one state, and never waits."""
    if not path.is_file():
        raise LibraryError("no such library; make one with tdenet library add", path)
    # Without the right to make a log, SQLite can only read the file as if it never changed.
    can_log = os.access(path.resolve().parent, os.W_OK) or _write_ahead_log(path).exists()
    is_immutable = not (write or can_log)
    stamp = file_stamp(path)
    with _as_library_errors(path), closing(_connect(path, is_immutable)) as db:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise LibraryError("is not a tdenet library", path)
        [version] = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise LibraryError(too_new(version, FORMAT_VERSION), path)
        db.execute("PRAGMA trusted_schema = OFF")
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        yield db
        db.execute("COMMIT")
    if is_immutable and file_stamp(path) != stamp:
        raise LibraryError("changed while it was read; try again", path)


def _write_ahead_log(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def _connect(path: Path, is_immutable: bool) -> sqlite3.Connection:
    access = "immutable=1" if is_immutable else "mode=rw"
    address = f"{path.resolve().as_uri()}?{access}"
    return sqlite3.connect(address, timeout=_LOCK_TIMEOUT_S, isolation_level=None, uri=True)


@contextmanager
def _as_library_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except TdenetError:
        raise
    except sqlite3.OperationalError as error:
        raise LibraryError(str(error), path) from error
    except (sqlite3.Error, ValueError, TypeError, IndexError, OverflowError) as error:
        # SQLite checks its own pages, and not what the rows hold.
        raise LibraryError("is not a tdenet library, or is damaged", path) from error
