"""The second half of the tracking head: from the detections of each frame to lasting tracks."""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tdenet.heads.activity_map import Detections
from tdenet.heads.motion import MotionFilter

# These were chosen by F1 and by changes of track, on validation meetings at four arrays.

# A weaker peak is not looked at.
_MIN_STRENGTH = 0.15
# A track is listed while its strength is above this. Lower keeps reflections, and higher loses a
# talker under a louder one. The strength rises at once, and keeps this share a frame as it falls.
_SOUNDING_STRENGTH, _HOLD = 0.25, 0.3
# A new track is confirmed once its strengths above the first of these add up to the second: in one
# frame if it is clear. Less lets reflections in, and more misses a talker's first word.
_BIRTH_STRENGTH, _BIRTH_EVIDENCE = 0.35, 0.15
# For these first seconds the network knows no background, and gives a fan or the click of the
# record button a middling strength. A new track then needs this one, which talkers soon have.
_EARLY_S, _EARLY_BIRTH_STRENGTH = 0.4, 0.65
# Where the lags of two sources cross in the map, they make a ghost. A peak is weakened unless this
# share of the pairs see it apart from all stronger peaks.
_OWN_PAIRS_SHARE = 0.7
# Among those, a source that already sounds counts as this much stronger, so a ghost cannot oust it.
_SOUNDING_BONUS = 0.3
# Nearer peaks, about 16°, are one source. Flat arrays often show it at two elevations.
_MIN_SEPARATION = 0.28
# The error of a detection of strength 1. That of a weaker one is larger in proportion.
_DETECTION_ERROR = 0.05

# A detection is a new source if the best track fits it this much worse than a perfect match. A
# track fits worse by so much for each second of a pause, up to a limit, and if it is unconfirmed.
_NEW_SOURCE_NATS, _PAUSE_NATS_A_SECOND, _MAX_PAUSE_NATS, _UNCONFIRMED_NATS = 7.0, 0.5, 1.0, 1.5
# Two tracks are crossing if they are this near and pass at this speed a second. They then make one
# peak between them, which may keep both sounding for this long.
_CROSSING_DISTANCE, _CROSSING_SPEED, _CROSSING_S = 0.4, 0.12, 2.0

# A silent track is forgotten after these seconds, or after those if it was never confirmed. More
# tracks than these are never kept, which bounds the work of a frame.
_FORGET_S, _UNCONFIRMED_S, _MAX_TRACKS = 60.0, 0.2, 16


class Sounding(NamedTuple):
    """A track whose source sounds in this frame."""

    number: int
    position: np.ndarray
    strength: float


@dataclass(slots=True, eq=False)
class _Track:
    motion: MotionFilter
    number: int | None = None
    """None until it is confirmed."""
    evidence: float = 0.0
    strength: float = 0.0
    unseen_s: float = 0.0
    """The time since its last detection."""

    @property
    def is_sounding(self) -> bool:
        return self.number is not None and self.strength > _SOUNDING_STRENGTH

    def log_fit(self, position: list[float]) -> float:
        pause_nats = min(_PAUSE_NATS_A_SECOND * self.unseen_s, _MAX_PAUSE_NATS)
        return (
            self.motion.log_fit(position) - pause_nats - _UNCONFIRMED_NATS * (self.number is None)
        )


class SourceTracker:
    """Links detections, in frames `step` seconds apart. It uses only the past.

    `axes` `(n, 3)` are those along which the array measures a direction.
    """

    def __init__(self, axes: np.ndarray, step: float) -> None:
        self._axes, self._step = axes, step
        self._tracks: list[_Track] = []
        self._next_number, self._seconds = 0, 0.0

    def update(self, detections: Detections) -> list[Sounding]:
        """Take one frame, and return the tracks that sound in it, by their numbers."""
        self._seconds += self._step
        for track in self._tracks:
            track.motion.predict(self._step)
            track.unseen_s += self._step
        positions = detections.vectors @ self._axes.T
        peaks = _distinct_peaks(positions.tolist(), detections.strengths.tolist())
        owners = self._assign(peaks)

        strengths: dict[_Track, float] = {}
        for peak, strength in _without_ghosts(detections, list(peaks), owners):
            variance = (_DETECTION_ERROR / strength) ** 2
            if (owner := owners.get(peak)) is None:
                owner = _Track(MotionFilter(positions[peak], variance))
                self._tracks.append(owner)
            else:
                hidden = [t for t in self._passing(owner) if t not in owners.values()]
                strengths |= {t: min(strength, t.strength) for t in hidden}
                owner.motion.correct(positions[peak], variance)
            strengths[owner], owner.unseen_s = strength, 0.0
        for track in self._tracks:
            self._decide(track, strengths.get(track, 0.0))
        self._forget()
        return [
            Sounding(track.number, track.motion.position, track.strength)
            for track in sorted(self._tracks, key=lambda track: track.number or 0)
            if track.is_sounding and track.number is not None
        ]

    def _passing(self, track: _Track) -> list[_Track]:
        """The tracks that cross this one now, so that the two may make one peak."""
        return [
            other
            for other in self._tracks
            if other is not track
            and other.is_sounding
            and other.unseen_s < _CROSSING_S
            and max(track.motion.walks, other.motion.walks) > 0.5
            and math.dist(other.motion.position, track.motion.position) < _CROSSING_DISTANCE
            and math.dist(other.motion.velocity, track.motion.velocity) > _CROSSING_SPEED
        ]

    def _assign(self, peaks: dict[int, list[float]]) -> dict[int, _Track]:
        """The track of each peak that has one."""
        if not self._tracks or not peaks:
            return {}
        fits = [[track.log_fit(position) for track in self._tracks] for position in peaks.values()]
        gains = np.maximum(np.array(fits) + _NEW_SOURCE_NATS, 0)
        pairs = zip(*linear_sum_assignment(gains, maximize=True), strict=True)
        return {list(peaks)[row]: self._tracks[track] for row, track in pairs if gains[row, track]}

    def _decide(self, track: _Track, strength: float) -> None:
        track.strength = max(strength, _HOLD * track.strength + (1 - _HOLD) * strength)
        if track.number is None:
            track.evidence = max(track.evidence + strength - _BIRTH_STRENGTH, 0)
            must_wait = self._seconds < _EARLY_S and strength < _EARLY_BIRTH_STRENGTH
            if track.evidence > _BIRTH_EVIDENCE and strength > _BIRTH_STRENGTH and not must_wait:
                track.number, self._next_number = self._next_number, self._next_number + 1

    def _forget(self) -> None:
        kept = [
            track
            for track in self._tracks
            if track.unseen_s < (_UNCONFIRMED_S if track.number is None else _FORGET_S)
        ]
        self._tracks = sorted(kept, key=lambda track: track.unseen_s)[:_MAX_TRACKS]


def _distinct_peaks(positions: list[list[float]], strengths: list[float]) -> dict[int, list[float]]:
    """The position of each peak that is strong enough, and not beside a stronger one."""
    peaks: dict[int, list[float]] = {}
    for peak, (position, strength) in enumerate(zip(positions, strengths, strict=True)):
        is_apart = all(math.dist(position, other) >= _MIN_SEPARATION for other in peaks.values())
        if strength > _MIN_STRENGTH and is_apart:
            peaks[peak] = position
    return peaks


def _without_ghosts(
    detections: Detections, peaks: list[int], owners: dict[int, _Track]
) -> list[tuple[int, float]]:
    """The peaks that stronger ones do not explain, each with what is left of its strength."""

    def rank(peak: int) -> float:
        is_known = peak in owners and owners[peak].is_sounding
        return -detections.strengths[peak] - _SOUNDING_BONUS * is_known

    kept: dict[int, float] = {}
    explained = np.zeros(detections.overlaps.shape[1:])
    for peak in sorted(peaks, key=rank):
        shared = statistics.fmean(explained[peak].tolist())
        strength = float(detections.strengths[peak] * min((1 - shared) / _OWN_PAIRS_SHARE, 1))
        if strength > _MIN_STRENGTH:
            kept[peak] = strength
            explained = np.maximum(explained, detections.overlaps[peak])
    return list(kept.items())
