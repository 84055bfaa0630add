"""A close look at a candidate: all the single peaks that the library has there, on the query."""

import sqlite3
from typing import NamedTuple

import numpy as np

from tdenet.fingerprint import timeline
from tdenet.fingerprint.candidates import Candidate
from tdenet.fingerprint.changes import PITCH_STEP, UNCHANGED, Change, ratios
from tdenet.fingerprint.peaks import BINS, PHASES, transpose
from tdenet.fingerprint.query import SLACK, Fingerprint

# A fit ends on steps of 0.05 %, about what 8 s can tell apart.
_FINE_RATIOS = 1 + np.arange(-PITCH_STEP, 1.01 * PITCH_STEP, 0.0005)
# A change with one number in it is preferred if it has this share of the height of one with two.
# The pitch is the more exact of them, so this also sharpens the speed of resampled music.
_SIMPLE_SHARE = 0.95
# A fit is rounded to what JSON holds, so that an offset and a speed agree there too.
_RATIO_DIGITS = 4


class Alignment(NamedTuple):
    """The query begins at `place`, and fits from its own `first` to its `last` half frame."""

    score: float
    place: int
    change: Change
    first: int
    last: int


class Verifier:
    """Scores and refines candidates for one query."""

    def __init__(self, db: sqlite3.Connection, query: Fingerprint) -> None:
        self._db, self._query = db, query

    def score(self, candidate: Candidate) -> float:
        return self._query.score(*self._peaks(candidate))

    def height(self, candidate: Candidate) -> float:
        return float(self._query.heights(*self._exact_peaks(candidate)).max())

    def copy_evidence(self, candidate: Candidate) -> float:
        return self._query.copy_evidence(*self._peaks(candidate))

    def align(self, candidate: Candidate, score: float) -> Alignment:
        """The candidate to the half frame, with the stretch of the query that fits it."""
        place, change = candidate
        place += round(change.speed * self._query.shift(*self._peaks(candidate)))
        extent = self._query.extent(*self._peaks(Candidate(place, change)))
        return Alignment(score, place, change, *extent)

    def fit(self, candidate: Candidate, max_change: float) -> Candidate:
        """The pitch nearby, and the speed in the whole range, at which the peaks fit best.

        At the right pitch and a wrong speed, a short stretch still fits, and may have nominated it.
        """
        # One step moves the query's ends by a half frame.
        speeds = ratios(max_change, PHASES / len(self._query.salience))
        candidate = self._fit_speed(self._fit_pitch(candidate), speeds)
        candidate = self._fit_pitch(candidate)
        free = self._fit_speed(candidate, candidate.change.speed * _FINE_RATIOS)
        speed, pitch = free.change
        resampled, transposed = (self._fit_speed(free, np.array([tied])) for tied in (pitch, 1.0))
        stretched = Candidate(free.place, Change(speed, 1.0))
        simple = max(resampled, transposed, stretched, key=self.height)
        is_simple = self.height(simple) >= _SIMPLE_SHARE * self.height(free)
        place, change = simple if is_simple else free
        return Candidate(place, Change(*(round(ratio, _RATIO_DIGITS) for ratio in change)))

    def _fit_pitch(self, candidate: Candidate) -> Candidate:
        place, (speed, pitch) = candidate
        times, bins = self._peaks(Candidate(place, Change(speed, 1.0)))
        pitches = pitch * _FINE_RATIOS
        heard_bins = transpose(bins, pitches[:, None], self._query.front_end)
        best = self._query.heights(times, heard_bins).max(0).argmax()
        return Candidate(place, Change(speed, float(pitches[best])))

    def _fit_speed(self, candidate: Candidate, speeds: np.ndarray) -> Candidate:
        """The middle of the stretch that fits stays where it is, and the rest moves about it."""
        place, (speed, pitch) = candidate
        pivot = sum(self._query.extent(*self._peaks(candidate))) / 2
        track_pivot = place + speed * pivot
        reach = speeds.max() * np.array([-pivot, len(self._query.salience) - pivot])
        track_times, bins = self._track_peaks(*(track_pivot + reach))
        times = pivot + (track_times - track_pivot) / speeds[:, None]
        heard_bins = transpose(bins, pitch, self._query.front_end)
        heights = self._query.heights(np.rint(times).astype(np.int64), heard_bins)
        best = heights.max(0).argmax()
        speed, shift = float(speeds[best]), int(heights[:, best].argmax()) - SLACK
        return Candidate(round(track_pivot - speed * (pivot - shift)), Change(speed, pitch))

    def _peaks(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """The half frames and the bins of the query at which the track's peaks would be heard."""
        times, bins = self._exact_peaks(candidate)
        if candidate.change == UNCHANGED:
            return times, bins
        bins = np.rint(bins).astype(np.int64)
        return times[bins < BINS], bins[bins < BINS]

    def _exact_peaks(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """The same with fractions of bins, and with those that a change takes out of the band."""
        place, change = candidate
        times, bins = self._track_peaks(place, place + change.speed * len(self._query.salience))
        if change == UNCHANGED:
            return times - place, bins
        times = np.rint((times - place) / change.speed).astype(np.int64)
        return times, transpose(bins, change.pitch, self._query.front_end)

    def _track_peaks(self, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        edges = int(first - SLACK) // PHASES, int(last + SLACK) // PHASES
        frames, bins = timeline.peaks_between(self._db, *edges)
        return PHASES * frames, bins
