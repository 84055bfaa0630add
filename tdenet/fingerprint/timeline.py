"""All tracks of a library lie end to end on one time line, in frames, with gaps between them."""

import math
import sqlite3

import numpy as np

from tdenet.errors import TdenetError
from tdenet.fingerprint.entries import Entry
from tdenet.fingerprint.peaks import BINS, FRAME_S

_CHUNK = 128  # Frames in a row of the table: 7 bits, which with the 9 of a bin make a 16-bit peak.
_GAP = 4 * _CHUNK  # Longer than a query, so that none can touch two tracks.
_PEAK = np.dtype("<u2")
_BIN_BITS = 9  # For the 512 bins of a frame.


def place(db: sqlite3.Connection, entry: Entry) -> tuple[int, int]:
    """Store a new track's peaks; return its start and its length."""
    start = db.execute("SELECT next_start FROM settings").fetchone()[0] + _GAP
    frames = _CHUNK * math.ceil((entry.duration / FRAME_S + 2) / _CHUNK)
    if start + frames >= 1 << 32:
        raise TdenetError("the library is full: it has held 38,000 hours")
    db.execute("UPDATE settings SET next_start = ?", [start + frames])
    packed = (entry.frames % _CHUNK << _BIN_BITS | entry.bins).astype(_PEAK)
    chunks = np.split(packed, entry.frames.searchsorted(range(_CHUNK, frames, _CHUNK)))
    rows = enumerate((chunk.tobytes() for chunk in chunks), start // _CHUNK)
    db.executemany("INSERT INTO peaks VALUES (?, ?)", rows)
    return start, frames


def clear(db: sqlite3.Connection, start: int, frames: int) -> None:
    db.execute(
        "DELETE FROM peaks WHERE chunk >= ? AND chunk < ?",
        [start // _CHUNK, (start + frames) // _CHUNK],
    )


def peaks_between(db: sqlite3.Connection, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The frames and the bins of the peaks from frame `first` to `last`, and of a few more."""
    rows = db.execute(
        "SELECT chunk, data FROM peaks WHERE chunk BETWEEN ? AND ?",
        [first // _CHUNK, last // _CHUNK],
    ).fetchall()
    packed = np.frombuffer(b"".join(data for _, data in rows), _PEAK).astype(np.int64)
    starts = np.repeat([chunk * _CHUNK for chunk, _ in rows], [len(data) // 2 for _, data in rows])
    frames = starts.astype(np.int64) + (packed >> _BIN_BITS)
    bins = np.minimum(packed % (1 << _BIN_BITS), BINS - 1)  # A damaged row may hold a higher one.
    return frames, bins


def spans(db: sqlite3.Connection) -> np.ndarray:
    """The start and the end of each track, in order, in one row."""
    rows = db.execute("SELECT start, start + frames FROM tracks ORDER BY start").fetchall()
    return np.array(rows, np.uint32).ravel()
