"""From the hits of a query's hashes to a track and an offset.

Hashes only nominate: a hash survives noise only if both its peaks do. Each nominee is then judged
on all the single peaks that the track has there.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from tdenet.fingerprint.peaks import BINS, PHASES
from tdenet.ops.landmarks import Peaks

NOMINEES = 48
_REFERENCE_FRAMES = 1e6  # About nine hours.
_THRESHOLD, _GROWTH = 7.0, 0.2
_CHANCE_FRAMES = 16


class Verdict(NamedTuple):
    """`score` is in deviations above chance. The rest are frames of the query."""

    score: float
    first: int
    last: int


def threshold(frames: int) -> float:
    """The least score of a match in a library of so many frames. More frames hold more chances."""
    return _THRESHOLD + _GROWTH * math.log(max(frames / _REFERENCE_FRAMES, 1))


def nominate(starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The `starts` that most hits agree on: where in the library the query begins, in half frames."""
    ordered = np.sort(starts)
    edges = np.flatnonzero(np.diff(ordered, prepend=-1 << 62))
    places, votes = ordered[edges], np.diff(edges, append=len(ordered)).astype(np.float32)
    beside = np.diff(places) == 1
    support = votes.copy()
    support[1:] += 0.5 * beside * votes[:-1]
    support[:-1] += 0.5 * beside * votes[1:]
    best = np.argpartition(-support, min(4 * NOMINEES, len(support) - 1))[: 4 * NOMINEES] if len(support) else edges
    chosen: list[int] = []
    for place in places[best[np.argsort(-support[best], kind="stable")]].tolist():
        if all(abs(place - other) > 2 for other in chosen):
            chosen.append(place)
    return np.array(chosen[:NOMINEES], np.int64)


class Witness:
    """Where a query has peaks, in half frames, and how likely it would have them there anyway."""

    def __init__(self, peaks: Peaks) -> None:
        times = (PHASES * peaks.frames + peaks.clips).numpy()
        self.length = int(times.max(initial=0)) + 1
        marks = np.zeros((self.length, BINS), np.float32)
        marks[times, peaks.bins.numpy()] = 1
        marks = np.maximum(marks, 0.4 * maximum_filter1d(marks, 3, axis=1))
        self._marks = np.maximum(maximum_filter1d(marks, 3, axis=0), 0.5 * maximum_filter1d(marks, 5, axis=0))
        # Two pieces in one key share their bins, and two in one tempo their onsets.
        by_bin = uniform_filter1d(self._marks, 2 * PHASES * _CHANCE_FRAMES + 1, axis=0)
        by_time = uniform_filter1d(self._marks, 49, axis=1)
        self._chance = np.maximum(by_bin, by_time).clip(0.02, 0.9)

    def judge(self, times: np.ndarray, bins: np.ndarray) -> Verdict:
        """Score a track's peaks, at `times` in half frames from the query's start."""
        inside = (times >= 0) & (times < self.length)
        times, bins = times[inside], bins[inside]
        chance = self._chance[times, bins]
        gains = self._marks[times, bins] - chance
        score = float(gains.sum() / math.sqrt(0.6 * (chance * (1 - chance)).sum() + 0.5))
        if score <= 0:
            return Verdict(score, 0, 0)
        # The track plays through the stretch in which its peaks are found most.
        totals = np.cumsum(np.concatenate([[0], gains - gains.mean() / 2]))
        last = max(int((totals - np.minimum.accumulate(totals)).argmax()), 1)
        return Verdict(score, int(times[totals[:last].argmin()]) // PHASES, int(times[last - 1]) // PHASES)
