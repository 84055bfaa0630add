"""The hash index inside a library: a few sorted runs of postings, merged as they grow.

A posting is a hash and a place on the library's time line in 64 bits. A run holds them in rows of
about 64, keyed by the hashes' leading bits. Adding a track appends a run and rewrites no large one.
Runs of like size merge, so a query reads only a few.
"""

import itertools
import json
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
_ROW, _RATIO, _SLICE = 64, 6, 1 << 21
_BUDGET, _ROW_COST, _BATCH = 800_000, 100, 500


class _Run(NamedTuple):
    id: int
    bits: int
    size: int


def _runs(db: sqlite3.Connection) -> list[_Run]:
    return [*map(_Run._make, db.execute("SELECT id, bits, size FROM runs ORDER BY id"))]


def _postings(rows: Iterable[tuple[bytes]]) -> np.ndarray:
    return np.frombuffer(b"".join([data for (data,) in rows]), _POSTING)


def append(
    db: sqlite3.Connection, hashes: np.ndarray, places: np.ndarray, spans: np.ndarray
) -> None:
    """Index `hashes` at `places`. Merging drops what lies outside `spans`, the tracks' edges."""
    new, runs, merged = (
        np.sort(hashes.astype(_POSTING) << 32 | places.astype(_POSTING)),
        _runs(db),
        [],
    )
    size = len(new)
    while runs and runs[-1].size < _RATIO * size:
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
    bits, slice_bits = (total // _ROW).bit_length(), (total // _SLICE).bit_length()
    run, count = db.execute("INSERT INTO runs (bits, size) VALUES (?, 0)", [bits]).lastrowid, 0
    assert run is not None
    for part in range(1 << slice_bits):
        low, high = part << (64 - slice_bits), ((part + 1) << (64 - slice_bits)) - 1
        sources = [new, *(_read(db, old, low, high) for old in runs)]
        postings = np.concatenate(
            [
                p[p.searchsorted(np.uint64(low)) : p.searchsorted(np.uint64(high), "right")]
                for p in sources
            ]
        )
        postings = postings[spans.searchsorted(postings.astype(np.uint32), "right") % 2 == 1]
        postings.sort(kind="stable")  # This kind merges what is in order already.
        db.executemany("INSERT INTO postings VALUES (?, ?)", _rows(run, bits, postings))
        count += len(postings)
    db.execute("UPDATE runs SET size = ? WHERE id = ?", [count, run])
    for old in runs:
        db.execute(
            "DELETE FROM postings WHERE id >= ? AND id < ?", [old.id << 32, old.id + 1 << 32]
        )
        db.execute("DELETE FROM runs WHERE id = ?", [old.id])


def _read(db: sqlite3.Connection, run: _Run, low: int, high: int) -> np.ndarray:
    bounds = [run.id << 32 | edge >> (64 - run.bits) for edge in (low, high)]
    return _postings(db.execute("SELECT data FROM postings WHERE id BETWEEN ? AND ?", bounds))


def _rows(run: int, bits: int, postings: np.ndarray) -> Iterator[tuple[int, memoryview]]:
    buckets = (postings >> 32).astype(np.int64) >> (32 - bits)
    starts = np.flatnonzero(np.diff(buckets, prepend=-1))
    content, edges = memoryview(postings.tobytes()), (8 * np.append(starts, len(postings))).tolist()
    parts = (content[start:end] for start, end in itertools.pairwise(edges))
    return zip((run << 32 | buckets[starts]).tolist(), parts, strict=True)


def look_up(db: sqlite3.Connection, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All hits, as the number of the hash and a place.

    The hashes are taken in order, and in a large library only as many as a fixed budget allows.
    """
    runs, spent, numbers, places = _runs(db), 0, [np.zeros(0, np.int64)], [np.zeros(0, np.uint32)]
    distinct, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    members, ends = np.argsort(kinds), np.cumsum(repeats := np.bincount(kinds))
    for batch in np.array_split(np.argsort(firsts), len(distinct) // _BATCH + 1):
        wanted = distinct[batch := np.sort(batch)].astype(_POSTING)
        for run in runs:
            keys = np.unique(run.id << 32 | wanted.astype(np.int64) >> (32 - run.bits))
            query = "SELECT data FROM json_each(?) JOIN postings ON postings.id = value"
            postings = _postings(db.execute(query, [json.dumps(keys.tolist())]))
            starts, stops = (
                postings.searchsorted(wanted << 32),
                postings.searchsorted(wanted << 32 | 0xFFFFFFFF, "right"),
            )
            # A hash that the query holds several times meets each of its postings as often.
            which, copies = _ranges(ends[batch] - repeats[batch], ends[batch])
            owners, found = _ranges(starts[which], stops[which])
            numbers.append(members[copies][owners])
            places.append(postings[found].astype(np.uint32))
            spent += len(found) + _ROW_COST * len(keys)
        if spent > _BUDGET:
            break
    return np.concatenate(numbers), np.concatenate(places).astype(np.int64)


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers in `starts[n]:stops[n]`, after the `n` of each."""
    counts = stops - starts
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + np.repeat(stops - counts.cumsum(), counts)
