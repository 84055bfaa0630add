"""From the hits of a query's hashes to the places that deserve a close look.

Hashes only nominate, since one survives noise only if both its peaks do. Each nominee is then
judged on all the single peaks that the track has there.
"""

import math
import sqlite3
from typing import NamedTuple

import numpy as np

from tdenet.fingerprint import index, timeline
from tdenet.fingerprint.peaks import PHASES
from tdenet.fingerprint.query import SLACK, Fingerprint

_NOMINEES = 60
# Most queries are clear enough for their most salient hashes to settle them.
_FIRST_HASHES, _FIRST_NOMINEES, _CLEAR = 450, 20, 1.5
_THRESHOLD, _REFERENCE_FRAMES, _GROWTH = 3.7, 1e6, 0.07
_CELL = 2  # Half frames that count as one place.
_HINT_SHARE = 0.6  # One place that was expected needs far less proof than the best of millions.
_HINT_LEAD = 1.3


class Found(NamedTuple):
    """In half frames: the query begins at `place`, and fits from its `first` to its `last`."""

    score: float
    place: int
    first: int
    last: int


def best_place(
    db: sqlite3.Connection, query: Fingerprint, least: float, expected: int | None
) -> Found | None:
    """The place that scores best, if it reaches `least`. The `expected` one is preferred."""

    def peaks(place: int) -> tuple[np.ndarray, np.ndarray]:
        frames, bins = timeline.peaks_between(
            db, (place - SLACK) // PHASES, (place + len(query.salience) + SLACK) // PHASES
        )
        return PHASES * frames - place, bins

    def judge(place: int) -> tuple[float, int]:
        return query.score(*peaks(place)), place

    def found(score: float, place: int) -> Found:
        place += query.shift(*peaks(place))
        return Found(score, place, *query.extent(*peaks(place)))

    hashes, times = query.hashes()
    for tried, count in ((_FIRST_HASHES, _FIRST_NOMINEES), (len(hashes), _NOMINEES)):
        numbers, places = index.look_up(db, hashes[:tried])
        nominees = nominate(PHASES * places - times[numbers], count)
        score, place = max(map(judge, nominees), default=(0.0, 0))
        if score >= _CLEAR * least:
            break
    if expected is not None:
        own, _ = judge(expected)
        if own >= _HINT_SHARE * least and (score < least or _HINT_LEAD * own >= score):
            return found(own, expected)
    return found(score, place) if score >= least else None


def threshold(frames: float) -> float:
    """The least score of a match in a library of so many frames. More frames hold more chances."""
    return _THRESHOLD + _GROWTH * math.log(max(frames / _REFERENCE_FRAMES, 1))


def nominate(starts: np.ndarray, count: int) -> list[int]:
    """The places that most hits agree on. `starts` is where each puts the query, in half frames."""
    from tdenet.ops.kernels import radix_sorted  # numba is slow to import.

    cells, best = radix_sorted((starts // _CELL).astype(np.uint32)), np.arange(len(starts))
    # A hit is backed by those after it within two cells. The bar rises until few are left.
    backers = 1
    while len(best) > 40 * count:
        if not len(higher := np.flatnonzero(cells[backers:] - cells[:-backers] < 2)):
            break
        best, backers = higher, backers + 1 + backers // 3
    support = np.searchsorted(cells, cells[best] + 2) - best
    best = best[np.argsort(-support, kind="stable")][: 40 * count]
    chosen: dict[int, int] = {}
    for cell in cells[best].tolist():
        if not chosen.keys() & {cell - 1, cell, cell + 1}:
            chosen[cell] = _CELL * cell + _CELL
        if len(chosen) == count:
            break
    return list(chosen.values())
