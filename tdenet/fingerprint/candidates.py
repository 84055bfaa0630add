"""From the hits of a query's hashes to the places that deserve a close look."""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdenet.fingerprint import index
from tdenet.fingerprint.changes import UNCHANGED, Change, change_grid
from tdenet.fingerprint.peaks import PHASES
from tdenet.fingerprint.query import Fingerprint

# The places that are verified. More find a track whose hashes barely survive, and each costs a read
# of its peaks.
_CANDIDATES = 60
# Most queries are clear enough for their most salient hashes to settle them. So a first round takes
# only so many.
_FIRST_HASHES, _FIRST_CANDIDATES = 450, 20
# The work of a look-up, in hits. It bounds a query's time in a large library, at the price of its
# least salient hashes.
_BUDGET, _CHANGED_BUDGET = 600_000, 5_000_000
# The pairs of peaks that are hashed under each change; and the places that are verified, for one
# change and for all. More name noisier queries, and the time grows in proportion to the pairs.
# Chosen on changed music in simulated rooms.
_CHANGED_PAIRS, _CANDIDATES_A_CHANGE, _CHANGED_CANDIDATES = 500, 3, 60
# Hits that are ranked for each candidate. A good place has many, so fewer may leave too few places.
_HITS_A_CANDIDATE = 40


class Candidate(NamedTuple):
    """The query begins at `place` on the library's time line, in half frames."""

    place: int
    change: Change = UNCHANGED


def unchanged_candidates(db: sqlite3.Connection, query: Fingerprint) -> Iterator[list[Candidate]]:
    """Two rounds: those of the most salient hashes, and then the others that all hashes give."""
    hashes, times = query.hashes()

    def starts(part: slice) -> np.ndarray:
        numbers, frames = index.look_up(db, hashes[part], _BUDGET)
        return frames - _whole_frames(times[part])[numbers]

    first_starts = starts(slice(_FIRST_HASHES))
    first_places = _best_supported(first_starts, _FIRST_CANDIDATES)
    yield [Candidate(place) for place in first_places]
    all_starts = np.concatenate([first_starts, starts(slice(_FIRST_HASHES, None))])
    places = _best_supported(all_starts, _CANDIDATES)
    yield [Candidate(place) for place in places if place not in first_places]


def changed_candidates(
    db: sqlite3.Connection, query: Fingerprint, max_change: float
) -> list[Candidate]:
    """The query is hashed with each change undone, and the hits of each vote by themselves."""
    changes = change_grid(max_change)
    hashes, times = query.changed_hashes(changes, _CHANGED_PAIRS)
    # Pair by pair, so that the budget is shared evenly among the changes.
    numbers, frames = index.look_up(db, hashes.ravel(), _CHANGED_BUDGET)
    starts = frames - _whole_frames(times).ravel()[numbers]
    change_of_hit = np.tile(np.arange(len(changes), dtype=np.uint16), len(hashes))[numbers]
    ends = np.bincount(change_of_hit, minlength=len(changes)).cumsum()
    by_change = np.split(starts[change_of_hit.argsort(kind="stable")], ends[:-1])
    supports = {
        Candidate(place, change): support
        for change, own_starts in zip(changes, by_change, strict=True)
        for place, support in _best_supported(own_starts, _CANDIDATES_A_CHANGE).items()
    }
    return sorted(supports, key=supports.__getitem__, reverse=True)[:_CHANGED_CANDIDATES]


def _whole_frames(half_frames: np.ndarray) -> np.ndarray:
    return np.ceil(half_frames / PHASES).astype(np.uint32)


def _best_supported(starts: np.ndarray, count: int) -> dict[int, int]:
    """The places that most hits agree on, and how many do. `starts` is each hit's, in frames."""
    from tdenet.ops.kernels import radix_sorted  # numba is slow to import.

    starts = radix_sorted(starts)
    most_hits = _HITS_A_CANDIDATE * count
    # A hit's support is the hits after it within two frames. The bar rises until few are left.
    best, min_support = np.arange(len(starts)), 1
    while len(best) > most_hits:
        supported = np.flatnonzero(starts[min_support:] - starts[:-min_support] < 2)
        if not len(supported):
            break
        best = supported
        min_support += 1 + min_support // 3
    supports = np.searchsorted(starts, starts[best] + 2) - best
    order = np.argsort(-supports, kind="stable")[:most_hits]
    chosen: dict[int, int] = {}
    for start, support in zip(starts[best[order]].tolist(), supports[order].tolist(), strict=True):
        if not chosen.keys() & {start - 1, start, start + 1}:
            chosen[start] = support
        if len(chosen) == count:
            break
    return {PHASES * (start + 1): support for start, support in chosen.items()}
