"""The hash index inside a library: a few sorted runs of postings, merged as they grow.

It is a log-structured merge tree. A posting is a 32-bit hash above a 32-bit frame of the library's
time line. A run holds them in rows, whose key is the run's number above the hashes' leading bits.
Adding a track appends a run and rewrites no large one. Runs of like size merge, so a query reads
only a few.
"""

import itertools
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

SCHEMA = """
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, bits INTEGER NOT NULL, size INTEGER NOT NULL
);
CREATE TABLE postings (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
"""
_POSTING = np.dtype("<u8")
# The most postings that a row holds on average. Larger rows make a look-up read more that it does
# not need; smaller ones spend more of the file on SQLite's keys.
_POSTINGS_A_ROW = 64
# A run stays apart if it is this many times as large as all after it. Higher leaves a query fewer
# runs to read, and rewrites each posting more often.
_SIZE_RATIO = 6
# Postings that a merge holds at once, 16 MB, so that its memory does not grow with the library.
_MERGED_AT_ONCE = 1 << 21
_ROW_COST = 100  # In the budget of a look-up, reading a row counts as so many hits.
# Hashes between two checks of that budget. Fewer keep closer to it, in more SQL statements.
_HASHES_A_BATCH = 500


class _Run(NamedTuple):
    id: int
    bits: int
    """How many leading bits of a hash choose its row."""
    size: int


def _runs(db: sqlite3.Connection) -> list[_Run]:
    return [*map(_Run._make, db.execute("SELECT id, bits, size FROM runs ORDER BY id"))]


def _postings(rows: Iterable[tuple[bytes]]) -> np.ndarray:
    return np.frombuffer(b"".join([data for (data,) in rows]), _POSTING)


def append(
    db: sqlite3.Connection, hashes: np.ndarray, places: np.ndarray, spans: np.ndarray
) -> None:
    """Index `hashes` at `places`. Merging drops what lies outside `spans`, the tracks' edges."""
    new = np.sort(hashes.astype(_POSTING) << 32 | places.astype(_POSTING))
    runs, merged = _runs(db), []
    size = len(new)
    while runs and runs[-1].size < _SIZE_RATIO * size:
        merged.append(runs.pop())
        size += merged[-1].size
    _merge(db, merged, new, spans)


def compact(db: sqlite3.Connection, spans: np.ndarray) -> None:
    """Merge all runs, and drop the postings of tracks that were removed."""
    _merge(db, _runs(db), np.zeros(0, _POSTING), spans)


def size(db: sqlite3.Connection) -> int:
    """The number of postings, those of removed tracks included."""
    return sum(run.size for run in _runs(db))


def _merge(db: sqlite3.Connection, runs: list[_Run], new: np.ndarray, spans: np.ndarray) -> None:
    total = len(new) + sum(run.size for run in runs)
    bits = (total // _POSTINGS_A_ROW).bit_length()
    slice_bits = (total // _MERGED_AT_ONCE).bit_length()
    run = db.execute("INSERT INTO runs (bits, size) VALUES (?, 0)", [bits]).lastrowid
    count = 0
    assert run is not None
    for part in range(1 << slice_bits):
        low, high = part << (64 - slice_bits), ((part + 1) << (64 - slice_bits)) - 1
        sources = [new, *(_read(db, old, low, high) for old in runs)]
        postings = np.concatenate([_between(source, low, high) for source in sources])
        frames = postings.astype(np.uint32)
        is_in_a_track = spans.searchsorted(frames, "right") % 2 == 1
        postings = postings[is_in_a_track]
        postings.sort(kind="stable")  # This kind merges what is in order already.
        db.executemany("INSERT INTO postings VALUES (?, ?)", _rows(run, bits, postings))
        count += len(postings)
    db.execute("UPDATE runs SET size = ? WHERE id = ?", [count, run])
    for old in runs:
        keys = [old.id << 32, (old.id + 1) << 32]
        db.execute("DELETE FROM postings WHERE id >= ? AND id < ?", keys)
        db.execute("DELETE FROM runs WHERE id = ?", [old.id])


def _between(postings: np.ndarray, low: int, high: int) -> np.ndarray:
    """Those of the sorted `postings` from `low` up to and including `high`."""
    start = postings.searchsorted(np.uint64(low))
    return postings[start : postings.searchsorted(np.uint64(high), "right")]


def _read(db: sqlite3.Connection, run: _Run, low: int, high: int) -> np.ndarray:
    bounds = [run.id << 32 | edge >> (64 - run.bits) for edge in (low, high)]
    return _postings(db.execute("SELECT data FROM postings WHERE id BETWEEN ? AND ?", bounds))


def _rows(run: int, bits: int, postings: np.ndarray) -> Iterator[tuple[int, memoryview]]:
    buckets = (postings >> 32).astype(np.int64) >> (32 - bits)
    starts = np.flatnonzero(np.diff(buckets, prepend=-1))
    content = memoryview(postings.tobytes())
    edges = (_POSTING.itemsize * np.append(starts, len(postings))).tolist()
    parts = (content[start:end] for start, end in itertools.pairwise(edges))
    return zip((run << 32 | buckets[starts]).tolist(), parts, strict=True)


def look_up(
    db: sqlite3.Connection, hashes: np.ndarray, budget: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """All hits, as the number of the hash and a place.

    The hashes are taken in order, until the work exceeds that of `budget` hits.
    """
    runs, spent = _runs(db), 0
    numbers, places = [np.zeros(0, np.int64)], [np.zeros(0, np.uint32)]
    distinct, first_seen, groups, repeats = np.unique(
        hashes, return_index=True, return_inverse=True, return_counts=True
    )
    by_group, group_ends = np.argsort(groups), np.cumsum(repeats)
    batch_count = len(distinct) // _HASHES_A_BATCH + 1
    for batch in map(np.sort, np.array_split(np.argsort(first_seen), batch_count)):
        wanted = distinct[batch].astype(_POSTING)
        # A hash that the query holds several times meets each of its postings as often.
        group_of_copy, copies = _ranges(group_ends[batch] - repeats[batch], group_ends[batch])
        for run in runs:
            keys = np.unique(run.id << 32 | wanted.astype(np.int64) >> (32 - run.bits))
            query = "SELECT data FROM json_each(?) JOIN postings ON postings.id = value"
            postings = _postings(db.execute(query, [json.dumps(keys.tolist())]))
            starts = postings.searchsorted(wanted << 32)
            stops = postings.searchsorted(wanted << 32 | 0xFFFFFFFF, "right")
            copy_of_hit, hits = _ranges(starts[group_of_copy], stops[group_of_copy])
            numbers.append(by_group[copies][copy_of_hit])
            places.append(postings[hits].astype(np.uint32))
            spent += len(hits) + _ROW_COST * len(keys)
        if spent > budget:
            break
    return np.concatenate(numbers), np.concatenate(places)


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers in `starts[n]:stops[n]`, after the `n` of each."""
    counts = stops - starts
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + np.repeat(stops - counts.cumsum(), counts)
