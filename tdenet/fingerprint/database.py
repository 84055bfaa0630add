"""The SQLite file of a library: its schema, its version, and transactions on it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tdenet.errors import TdenetError, too_new
from tdenet.fingerprint import index
from tdenet.io.atomic import atomic_path
from tdenet.io.cache import file_stamp

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"tden")
_WAIT_S = 600  # For another process's merge.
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
    if (log := _log_of(path)).exists() and not path.exists():
        raise TdenetError(f"{log}: is left from a library that is gone; delete it first")
    with (
        atomic_path(path, keep_existing=True) as scratch,
        _named_errors(path),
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
        raise TdenetError(f"{path}: no such library; make one with tdenet library add")
    # Without the right to make a log, SQLite can only read the file as if it never changed.
    is_frozen = not (write or os.access(path.resolve().parent, os.W_OK) or _log_of(path).exists())
    stamp = file_stamp(path)
    with _named_errors(path), closing(_connect(path, is_frozen)) as db:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise TdenetError(f"{path}: is not a tdenet library")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise TdenetError(f"{path}: {too_new(version, FORMAT_VERSION)}")
        db.execute("PRAGMA trusted_schema = OFF")
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        yield db
        db.execute("COMMIT")
    if is_frozen and file_stamp(path) != stamp:
        raise TdenetError(f"{path}: changed while it was read; try again")


def _log_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def _connect(path: Path, is_frozen: bool) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?{'immutable=1' if is_frozen else 'mode=rw'}"
    return sqlite3.connect(address, timeout=_WAIT_S, isolation_level=None, uri=True)


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except TdenetError:
        raise
    except sqlite3.OperationalError as error:
        raise TdenetError(f"{path}: {error}") from error
    except (sqlite3.Error, ValueError, TypeError, IndexError, OverflowError) as error:
        # SQLite checks its own pages, and not what the rows hold.
        raise TdenetError(f"{path}: is not a tdenet library, or is damaged") from error
