"""The SQLite file of a library: its schema, its version, and transactions on it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tdenet.errors import TdenetError, too_new
from tdenet.fingerprint import index
from tdenet.io.atomic import atomic_path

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
    path BLOB NOT NULL UNIQUE,
    duration REAL NOT NULL,
    tags TEXT NOT NULL,
    info TEXT NOT NULL,
    spatial BLOB
);
CREATE INDEX spans ON tracks (start, frames);
CREATE TABLE peaks (chunk INTEGER PRIMARY KEY, data BLOB NOT NULL);
{index.SCHEMA}
"""


def create(path: Path, front_end: str) -> None:
    """Make an empty library, unless another process just has."""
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
    with _named_errors(path), closing(_connect(path, write)) as db:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise TdenetError(f"{path}: is not a tdenet library")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise TdenetError(f"{path}: {too_new(version, FORMAT_VERSION)}")
        db.execute("PRAGMA trusted_schema = OFF")
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        yield db
        db.execute("COMMIT")


def _connect(path: Path, write: bool) -> sqlite3.Connection:
    # In a folder that cannot be written to, SQLite cannot keep its log, and no one can be adding.
    is_frozen = (
        not write
        and not os.access(path.resolve().parent, os.W_OK)
        and not Path(f"{path}-wal").exists()
    )
    address = f"{path.resolve().as_uri()}?{'immutable=1' if is_frozen else 'mode=rw'}"
    return sqlite3.connect(address, _WAIT_S, isolation_level=None, uri=True)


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
