"""A library of tracks that can be identified."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from tdenet.errors import AudioError, TdenetError
from tdenet.fingerprint import database, index, timeline
from tdenet.fingerprint.entries import Entry, make_entry
from tdenet.fingerprint.matching import best_place, threshold
from tdenet.fingerprint.peaks import FRAME_S, PHASES, RATE, SIZE, FrontEnd
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match, Track
from tdenet.inference.recording import open_recording
from tdenet.io.atomic import StrPath
from tdenet.io.media import read_tags
from tdenet.io.spatial import SCENE_TAG, check_spatial
from tdenet.settings import unknown

_TRACK = "SELECT id, path, duration, tags, info, spatial FROM tracks"
_KEPT_TAGS = ("title", "artist", "album", "date", "genre", "composer")
_HALF_FRAME_S = FRAME_S / PHASES


class Library:
    """The SQLite file at `path`. Any number of threads and processes may use it at once.

    With `create`, a missing file is made. `front_end` is `mclt`, or the baseline `stft`; it is
    fixed when the file is made.
    """

    def __init__(
        self, path: StrPath, *, create: bool = False, front_end: FrontEnd | None = None
    ) -> None:
        self.path = Path(path)
        if front_end not in (None, *get_args(FrontEnd)):
            raise TdenetError(unknown("front end", str(front_end), get_args(FrontEnd)))
        if create and not self.path.exists():
            database.create(self.path, front_end or "mclt")
        with database.transaction(self.path) as db:
            self.front_end: FrontEnd = db.execute("SELECT front_end FROM settings").fetchone()[0]
        if self.front_end != (front_end or self.front_end):
            raise TdenetError(f"{path}: was made with the {self.front_end} front end")

    def add(self, file: StrPath) -> tuple[Track, bool]:
        """Index a file whole or not at all; return its track, and whether that is new.

        A file that is already there, under any name, changes nothing. One that has changed since
        it was added replaces its track, and keeps its tags and information.
        """
        path = Path(file).resolve()
        try:
            with path.open("rb") as content:
                digest = hashlib.file_digest(content, "sha256").digest()
        except OSError as error:
            raise AudioError(f"{file}: {str(error.strerror).lower()}") from error
        with database.transaction(self.path) as db:
            if known := _tracks(db, "digest = ?", digest):
                return known[0], False
        with open_recording(file) as recording:
            entry = make_entry(recording.mono(RATE), self.front_end)
        if not len(entry.hashes):
            raise AudioError(f"{file}: is silent, or too short to be identified")
        tags = read_tags(path)
        spatial = path if SCENE_TAG.lower() in tags else None
        track = Track(
            0,
            path.name,
            entry.duration,
            {k: tags[k] for k in _KEPT_TAGS if k in tags},
            "",
            False,
            path,
            spatial,
        )
        with database.transaction(self.path, write=True) as db:
            if known := _tracks(db, "digest = ?", digest):  # Another process was quicker.
                return known[0], False
            store(db, [(track, digest, entry)])
            return _tracks(db, "digest = ?", digest)[0], True

    def tracks(self) -> list[Track]:
        """All tracks, in the order in which they were added."""
        with database.transaction(self.path) as db:
            return _tracks(db, "1")

    def find(self, track: int | StrPath) -> Track:
        """The track with this number, path or file name."""
        with database.transaction(self.path) as db:
            return self._find(db, track)

    def _find(self, db: sqlite3.Connection, key: int | StrPath) -> Track:
        if isinstance(key, int) or str(key).isdecimal():
            found = _tracks(db, "id = ?", str(key))
        else:
            found = _tracks(db, "path = ?", os.fsencode(Path(key).resolve()))
            found = found or [track for track in _tracks(db, "1") if track.name == str(key)]
        if len(found) != 1:
            numbers = ", ".join(str(track.id) for track in found)
            raise TdenetError(
                f"{key}: "
                + (f"names tracks {numbers}; give a number" if found else "no such track")
            )
        return found[0]

    def describe(
        self,
        track: int | StrPath,
        *,
        tags: Mapping[str, str] | None = None,
        info: str | None = None,
        spatial: StrPath | None = None,
    ) -> Track:
        """Set a track's tags, information or spatial file. An empty value deletes one."""
        if spatial:
            check_spatial(spatial)
        with database.transaction(self.path, write=True) as db:
            old = self._find(db, track)
            merged = {key: value for key, value in {**old.tags, **(tags or {})}.items() if value}
            file = old.spatial if spatial is None else spatial and Path(spatial).resolve()
            values = (
                json.dumps(merged),
                json.dumps(old.info if info is None else info),
                os.fsencode(file) if file else None,
            )
            db.execute(
                "UPDATE tracks SET tags = ?, info = ?, spatial = ? WHERE id = ?", [*values, old.id]
            )
            return self._find(db, old.id)

    def remove(self, track: int | StrPath) -> Track:
        """Take a track out of the library. Its file is left alone."""
        with database.transaction(self.path, write=True) as db:
            _delete(db, (found := self._find(db, track)).id)
            if index.size(db) > 2 * db.execute("SELECT total(hashes) FROM tracks").fetchone()[0]:
                index.compact(db, timeline.spans(db))
            return found

    def match(self, fingerprint: Fingerprint, hint: Hint | None = None) -> Match | None:
        """The one track that a fingerprint shows, if any. `identify` takes audio of any length."""
        if fingerprint.front_end != self.front_end:
            raise TdenetError(f"the library needs a fingerprint by the {self.front_end} front end")
        with database.transaction(self.path) as db:
            least = threshold(db.execute("SELECT next_start FROM settings").fetchone()[0])
            row = (
                hint
                and db.execute("SELECT start FROM tracks WHERE id = ?", [hint.track]).fetchone()
            )
            expected = (
                PHASES * row[0] + round(hint.offset / _HALF_FRAME_S) if hint and row else None
            )
            if (found := best_place(db, fingerprint, least, expected)) is None:
                return None
            query = "SELECT id, start FROM tracks WHERE start <= ? ORDER BY start DESC LIMIT 1"
            number, start = db.execute(query, [(found.place + found.first) // PHASES]).fetchone()
            [track] = _tracks(db, "id = ?", number)
        offset = (found.place - PHASES * start) * _HALF_FRAME_S
        return Match(
            track,
            offset,
            found.score,
            found.first * _HALF_FRAME_S,
            found.last * _HALF_FRAME_S + SIZE / RATE,
        )


def store(db: sqlite3.Connection, additions: Sequence[tuple[Track, bytes, Entry]]) -> None:
    """Write tracks with their digests and entries. One at a known path takes that one's place."""
    hashes, places = [], []
    for track, digest, entry in additions:
        assert track.path is not None
        number, tags, info, spatial = None, track.tags, track.info, track.spatial
        for old in _tracks(db, "path = ?", os.fsencode(track.path)):
            number, tags, info, spatial = old.id, tags | old.tags, old.info, spatial or old.spatial
            _delete(db, old.id)
        start, frames = timeline.place(db, entry)
        row: list[Any] = [
            number,
            start,
            frames,
            len(entry.hashes),
            digest,
            os.fsencode(track.path),
            entry.duration,
        ]
        row += [json.dumps(tags), json.dumps(info), spatial and os.fsencode(spatial)]
        db.execute("INSERT INTO tracks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        hashes.append(entry.hashes)
        places.append(entry.hash_frames + start)
    index.append(db, np.concatenate(hashes), np.concatenate(places), timeline.spans(db))


def _delete(db: sqlite3.Connection, number: int) -> None:
    timeline.clear(
        db, *db.execute("SELECT start, frames FROM tracks WHERE id = ?", [number]).fetchone()
    )
    db.execute("DELETE FROM tracks WHERE id = ?", [number])


def _tracks(db: sqlite3.Connection, condition: str, *values: object) -> list[Track]:
    tracks = []
    for number, file, duration, tags, info, spatial in db.execute(
        f"{_TRACK} WHERE {condition} ORDER BY id", values
    ):
        path, scene = Path(os.fsdecode(file)), spatial and Path(os.fsdecode(spatial))
        tracks.append(
            Track(
                number,
                path.name,
                float(duration),
                dict(json.loads(tags)),
                str(json.loads(info)),
                bool(scene),
                path,
                scene,
            )
        )
    return tracks
