"""The table of tracks."""

import json
import os
import sqlite3
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdenet.fingerprint import index, timeline
from tdenet.fingerprint.entries import Entry
from tdenet.fingerprint.records import Track

_COLUMNS = "id, path, duration, file_tags, tags, info, spatial"


class Addition(NamedTuple):
    """A file as it is now: the digest of its bytes, its sound, and its own tags."""

    path: Path
    digest: bytes
    entry: Entry
    tags: dict[str, str]
    is_spatial: bool = False

    @property
    def sound_checksum(self) -> int:
        """It stays the same when only the tags change."""
        return zlib.crc32(self.entry.hashes.tobytes())


def select(db: sqlite3.Connection, condition: str, *values: object) -> list[Track]:
    """The tracks that meet an SQL condition. A user's tags win over the file's."""
    query = f"SELECT {_COLUMNS} FROM tracks WHERE {condition} ORDER BY id"
    tracks = []
    for number, file, duration, file_tags, user_tags, info, spatial in db.execute(query, values):
        path, scene = Path(os.fsdecode(file)), spatial and Path(os.fsdecode(spatial))
        merged = json.loads(file_tags) | json.loads(user_tags)
        tags = {key: value for key, value in merged.items() if value}
        text = str(json.loads(info))
        tracks.append(
            Track(number, path.name, float(duration), tags, text, bool(scene), path, scene)
        )
    return tracks


def insert(db: sqlite3.Connection, additions: Sequence[Addition]) -> None:
    """Write new tracks, with their peaks and hashes."""
    places = []
    for new in additions:
        start, frames = timeline.place(db, new.entry)
        path = os.fsencode(new.path)
        sound = start, frames, len(new.entry.hashes), new.digest, new.sound_checksum
        description = json.dumps(new.tags), json.dumps({}), json.dumps("")
        row = *sound, path, new.entry.duration, *description, path if new.is_spatial else None
        db.execute("INSERT INTO tracks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        places.append(new.entry.hash_frames + start)
    hashes = np.concatenate([new.entry.hashes for new in additions])
    index.append(db, hashes, np.concatenate(places), timeline.spans(db))


def retag(db: sqlite3.Connection, file: Addition) -> bool:
    """Take over the tags of a known file whose sound has not changed; False if it is not that."""
    query = "UPDATE tracks SET digest = ?, file_tags = ? WHERE path = ? AND sound = ?"
    values = [file.digest, json.dumps(file.tags), os.fsencode(file.path), file.sound_checksum]
    return db.execute(query, values).rowcount > 0


def move(db: sqlite3.Connection, number: int, path: Path) -> None:
    query = "UPDATE tracks SET path = ?1, spatial = iif(spatial = path, ?1, spatial) WHERE id = ?2"
    db.execute(query, [os.fsencode(path), number])


def delete(db: sqlite3.Connection, number: int) -> None:
    """Its postings stay until a merge, or until they are half of all."""
    span = db.execute("SELECT start, frames FROM tracks WHERE id = ?", [number]).fetchone()
    timeline.clear(db, *span)
    db.execute("DELETE FROM tracks WHERE id = ?", [number])
    if index.size(db) > 2 * db.execute("SELECT total(hashes) FROM tracks").fetchone()[0]:
        index.compact(db, timeline.spans(db))
