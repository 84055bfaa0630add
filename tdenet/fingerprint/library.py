"""A library of tracks that can be identified."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import get_args

from tdenet.errors import AudioError, LibraryError, TdenetError
from tdenet.fingerprint import database
from tdenet.fingerprint.candidates import Candidate
from tdenet.fingerprint.changes import Change, check_speed_change
from tdenet.fingerprint.entries import make_entry
from tdenet.fingerprint.matching import best_place, threshold
from tdenet.fingerprint.peaks import FRAME_S, PHASES, RATE, SIZE, FrontEnd
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match, Track
from tdenet.fingerprint.tracks import Addition, delete, insert, move, retag, select
from tdenet.io.atomic import StrPath
from tdenet.io.audio import is_media
from tdenet.io.media import read_tags
from tdenet.io.spatial import SCENE_TAG, check_spatial
from tdenet.pipeline.recording import open_recording
from tdenet.settings import unknown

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
        if self.path.is_dir() or is_media(self.path):
            raise LibraryError("is not a tdenet library; name the library first", path)
        if create and not self.path.exists():
            database.create(self.path, front_end or "mclt")
        with database.transaction(self.path) as db:
            self.front_end: FrontEnd = db.execute("SELECT front_end FROM settings").fetchone()[0]
        if front_end not in (None, self.front_end):
            raise LibraryError(f"was made with the {self.front_end} front end", path)

    def add(
        self,
        file: StrPath,
        *,
        tags: Mapping[str, str] | None = None,
        info: str | None = None,
        raw: str | None = None,
    ) -> tuple[Track, bool]:
        """Index a file whole or not at all; return its track, and whether that is new.

        A file that is already there changes nothing, but that its track follows it if it has moved
        or has new tags. Another sound under an old name is a new track. A new track gets `tags`
        and `info`. `raw` is the layout of a file with no header, such as `s16le:44100:2`.
        """
        path = Path(os.path.abspath(file))  # noqa: PTH100 (a link keeps its own name)
        digest = _digest(path)
        if digest is None:
            raise AudioError("no such file, or it cannot be read", file)
        with database.transaction(self.path) as db:
            known = select(db, "digest = ?", digest)
        if known and (known[0].path == path or _digest(known[0].path) == digest):
            return known[0], False
        addition = None if known else self._read(file, path, digest, raw)
        with database.transaction(self.path, write=True) as db:
            is_new = False
            if known:
                move(db, known[0].id, path)
            elif addition and not select(db, "digest = ?", digest) and not retag(db, addition):
                insert(db, [addition])
                is_new = True
            [track] = select(db, "digest = ?", digest)
            if is_new and (tags or info):
                track = self._describe(db, track, tags, info, spatial=None)
            return track, is_new

    def _read(self, file: StrPath, path: Path, digest: bytes, raw: str | None) -> Addition:
        with open_recording(file, raw=raw) as recording:
            entry = make_entry(recording.mono(RATE), self.front_end)
        if not len(entry.hashes):
            raise AudioError("is silent, or too short to be identified", file)
        tags = {} if raw else read_tags(path)
        kept_tags = {key: tags[key] for key in _KEPT_TAGS if key in tags}
        return Addition(path, digest, entry, kept_tags, is_spatial=SCENE_TAG.lower() in tags)

    def tracks(self) -> list[Track]:
        """All tracks, in the order in which they were added."""
        with database.transaction(self.path) as db:
            return select(db, "1")

    def find(self, track: int | StrPath) -> Track:
        """The track with this number, path or file name."""
        with database.transaction(self.path) as db:
            return self._find(db, track)

    def _find(self, db: sqlite3.Connection, key: int | StrPath) -> Track:
        if isinstance(key, int) or str(key).isdecimal():
            found = select(db, "id = ?", str(key))
        else:
            found = select(db, "path = ?", os.fsencode(os.path.abspath(key)))  # noqa: PTH100
            found = found or [track for track in select(db, "1") if track.name == str(key)]
        if not found:
            raise TdenetError("no such track", str(key))
        if len(found) > 1:
            numbers = ", ".join(str(track.id) for track in found)
            raise TdenetError(f"names tracks {numbers}; give a number", str(key))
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
            return self._describe(db, self._find(db, track), tags, info, spatial)

    def _describe(
        self,
        db: sqlite3.Connection,
        old: Track,
        tags: Mapping[str, str] | None,
        info: str | None,
        spatial: StrPath | None,
    ) -> Track:
        [old_tags] = db.execute("SELECT tags FROM tracks WHERE id = ?", [old.id]).fetchone()
        spatial_file = old.spatial
        if spatial is not None:
            spatial_file = Path(spatial).resolve() if spatial else None
        values = (
            json.dumps(json.loads(old_tags) | dict(tags or {})),
            json.dumps(old.info if info is None else info),
            os.fsencode(spatial_file) if spatial_file else None,
            old.id,
        )
        db.execute("UPDATE tracks SET tags = ?, info = ?, spatial = ? WHERE id = ?", values)
        return self._find(db, old.id)

    def remove(self, track: int | StrPath) -> Track:
        """Take a track out of the library. Its file is left alone."""
        with database.transaction(self.path, write=True) as db:
            found = self._find(db, track)
            delete(db, found.id)
            return found

    def match(
        self, fingerprint: Fingerprint, hint: Hint | None = None, *, max_speed_change: float = 0.0
    ) -> Match | None:
        """The one track that a fingerprint shows, if any. `identify` takes audio of any length."""
        check_speed_change(max_speed_change)
        if fingerprint.front_end != self.front_end:
            raise TdenetError(f"the library needs a fingerprint by the {self.front_end} front end")
        with database.transaction(self.path) as db:
            [frames] = db.execute("SELECT total(frames) FROM tracks").fetchone()
            expected = _expected_candidate(db, hint)
            found = best_place(db, fingerprint, threshold(frames), expected, max_speed_change)
            if found is None:
                return None
            query = "SELECT id, start FROM tracks WHERE start <= ? ORDER BY start DESC LIMIT 1"
            middle = found.place + found.change.speed * (found.first + found.last) / 2
            number, start = db.execute(query, [round(middle / PHASES)]).fetchone()
            [track] = select(db, "id = ?", number)
        offset = (found.place - PHASES * start) * _HALF_FRAME_S
        return Match(
            track,
            offset,
            found.score,
            found.first * _HALF_FRAME_S,
            found.last * _HALF_FRAME_S + SIZE / RATE,
            *found.change,
        )


def _expected_candidate(db: sqlite3.Connection, hint: Hint | None) -> Candidate | None:
    """Where `hint` puts a query on the library's time line."""
    if hint is None:
        return None
    row = db.execute("SELECT start FROM tracks WHERE id = ?", [hint.track]).fetchone()
    if row is None:
        return None
    place = PHASES * row[0] + round(hint.offset / _HALF_FRAME_S)
    return Candidate(place, Change(hint.speed, hint.pitch))


def _digest(path: Path | None) -> bytes | None:
    """The SHA-256 of a file's bytes, or None if it cannot be read."""
    with suppress(OSError), (path or Path()).open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()
    return None
