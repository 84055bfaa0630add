"""From the hits of a query's hashes to the places that deserve a close look.

Hashes only give candidates, since one survives noise only if both its peaks do. Each candidate is
then verified on all the single peaks that the track has there.
"""

import math
import sqlite3
from typing import NamedTuple

import numpy as np

from tdenet.fingerprint import index, timeline
from tdenet.fingerprint.peaks import PHASES
from tdenet.fingerprint.query import SLACK, Fingerprint

# The places that are verified. More find a track whose hashes barely survive, and each costs a read
# of its peaks.
_CANDIDATES = 60
# Most queries are clear enough for their most salient hashes to settle them. So a first pass takes
# only so many, and its answer stands if it scores this many times the threshold.
_FIRST_HASHES, _FIRST_CANDIDATES, _CLEAR_FACTOR = 450, 20, 1.5
# A match needs this score in a library of up to so many frames, nine hours. Lower names fainter
# tracks, and unknown ones falsely. Tuned on music in simulated rooms.
_THRESHOLD, _REFERENCE_FRAMES = 3.7, 1e6
# It rises by this much for each factor of e beyond that, to 4.0 at 500 hours.
_THRESHOLD_GROWTH = 0.07
_CELL = 2  # Half frames that count as one place.
# A track that has only just been heard needs only this share of the threshold: one expected place
# has far fewer chances to match by luck than the best of millions.
_HINT_SHARE = 0.6
# Another place must beat the expected one by this factor, or a scan would jump between repeats.
_HINT_LEAD = 1.3
# Hits that are ranked for each candidate. A good place has many, so fewer may leave too few places.
_HITS_A_CANDIDATE = 40


class Alignment(NamedTuple):
    """In half frames: the query begins at `place`, and fits from its `first` to its `last`."""

    score: float
    place: int
    first: int
    last: int


def best_place(
    db: sqlite3.Connection, query: Fingerprint, min_score: float, expected: int | None
) -> Alignment | None:
    """The place that scores best, if it reaches `min_score`. The `expected` one is preferred."""

    def peaks(place: int) -> tuple[np.ndarray, np.ndarray]:
        first = (place - SLACK) // PHASES
        last = (place + len(query.salience) + SLACK) // PHASES
        frames, bins = timeline.peaks_between(db, first, last)
        return PHASES * frames - place, bins

    def verify(place: int) -> tuple[float, int]:
        return query.score(*peaks(place)), place

    def align(score: float, place: int) -> Alignment:
        place += query.shift(*peaks(place))
        return Alignment(score, place, *query.extent(*peaks(place)))

    hashes, times = query.hashes()
    for tried, count in ((_FIRST_HASHES, _FIRST_CANDIDATES), (len(hashes), _CANDIDATES)):
        numbers, places = index.look_up(db, hashes[:tried])
        candidates = candidate_places(PHASES * places - times[numbers], count)
        score, place = max(map(verify, candidates), default=(0.0, 0))
        if score >= _CLEAR_FACTOR * min_score:
            break
    if expected is not None:
        expected_score, _ = verify(expected)
        is_beaten = score >= min_score and score > _HINT_LEAD * expected_score
        if expected_score >= _HINT_SHARE * min_score and not is_beaten:
            return align(expected_score, expected)
    return align(score, place) if score >= min_score else None


def threshold(frames: float) -> float:
    """The least score of a match in a library of so many frames. More frames hold more chances."""
    return _THRESHOLD + _THRESHOLD_GROWTH * math.log(max(frames / _REFERENCE_FRAMES, 1))


def candidate_places(starts: np.ndarray, count: int) -> list[int]:
    """The places that most hits agree on. `starts` is where each puts the query, in half frames."""
    from tdenet.ops.kernels import radix_sorted  # numba is slow to import.

    cells = radix_sorted((starts // _CELL).astype(np.uint32))
    most_hits = _HITS_A_CANDIDATE * count
    # A hit's support is the hits after it within two cells. The bar rises until few are left.
    best, min_support = np.arange(len(starts)), 1
    while len(best) > most_hits:
        supported = np.flatnonzero(cells[min_support:] - cells[:-min_support] < 2)
        if not len(supported):
            break
        best = supported
        min_support += 1 + min_support // 3
    support = np.searchsorted(cells, cells[best] + 2) - best
    best = best[np.argsort(-support, kind="stable")][:most_hits]
    chosen: dict[int, int] = {}
    for cell in cells[best].tolist():
        if not chosen.keys() & {cell - 1, cell, cell + 1}:
            chosen[cell] = _CELL * cell + _CELL
        if len(chosen) == count:
            break
    return list(chosen.values())
