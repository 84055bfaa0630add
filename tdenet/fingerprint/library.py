"""A library of tracks that can be identified."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import get_args

from tdenet.errors import AudioError, TdenetError
from tdenet.fingerprint import database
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
            raise TdenetError(f"{path}: is not a tdenet library; name the library first")
        if create and not self.path.exists():
            database.create(self.path, front_end or "mclt")
        with database.transaction(self.path) as db:
            self.front_end: FrontEnd = db.execute("SELECT front_end FROM settings").fetchone()[0]
        if self.front_end != (front_end or self.front_end):
            raise TdenetError(f"{path}: was made with the {self.front_end} front end")

    def add(self, file: StrPath) -> tuple[Track, bool]:
        """Index a file whole or not at all; return its track, and whether that is new.

        A file that is already there changes nothing, but that its track follows it if it has moved
        or has new tags. Another sound under an old name is a new track.
        """
        path = Path(os.path.abspath(file))  # noqa: PTH100 (a link keeps its own name)
        if (digest := _digest(path)) is None:
            raise AudioError(f"{file}: no such file, or it cannot be read")
        with database.transaction(self.path) as db:
            known = select(db, "digest = ?", digest)
        if known and (known[0].path == path or _digest(known[0].path) == digest):
            return known[0], False
        addition = None if known else self._read(file, path, digest)
        with database.transaction(self.path, write=True) as db:
            is_new = False
            if known:
                move(db, known[0].id, path)
            elif addition and not select(db, "digest = ?", digest) and not retag(db, addition):
                insert(db, [addition])
                is_new = True
            return select(db, "digest = ?", digest)[0], is_new

    def _read(self, file: StrPath, path: Path, digest: bytes) -> Addition:
        with open_recording(file) as recording:
            entry = make_entry(recording.mono(RATE), self.front_end)
        if not len(entry.hashes):
            raise AudioError(f"{file}: is silent, or too short to be identified")
        tags = read_tags(path)
        return Addition(
            path,
            digest,
            entry,
            {k: tags[k] for k in _KEPT_TAGS if k in tags},
            SCENE_TAG.lower() in tags,
        )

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
            [given] = db.execute("SELECT tags FROM tracks WHERE id = ?", [old.id]).fetchone()
            merged = json.loads(given) | dict(tags or {})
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
            delete(db, (found := self._find(db, track)).id)
            return found

    def match(self, fingerprint: Fingerprint, hint: Hint | None = None) -> Match | None:
        """The one track that a fingerprint shows, if any. `identify` takes audio of any length."""
        if fingerprint.front_end != self.front_end:
            raise TdenetError(f"the library needs a fingerprint by the {self.front_end} front end")
        with database.transaction(self.path) as db:
            least = threshold(db.execute("SELECT total(frames) FROM tracks").fetchone()[0])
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
            [track] = select(db, "id = ?", number)
        offset = (found.place - PHASES * start) * _HALF_FRAME_S
        return Match(
            track,
            offset,
            found.score,
            found.first * _HALF_FRAME_S,
            found.last * _HALF_FRAME_S + SIZE / RATE,
        )


def _digest(path: Path | None) -> bytes | None:
    with suppress(OSError), (path or Path()).open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()
    return None
