"""The second half of the tracking head: from the detections of each frame to lasting tracks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tdenet.heads.activity_map import Detections
from tdenet.heads.motion import MotionFilter

_MIN_STRENGTH = 0.15
_KEEP = 0.25
_RESUME = 0.25
_BIRTH = 0.35
_CONFIRM = 0.15
_GHOST = 0.55
_KNOWN = 0.3
_NOISE = 0.05
_HOLD = 0.3
_MIN_SEPARATION = 0.28
_NEW_NATS = 7.0
_SILENT_NATS = 0.5
_TENTATIVE_NATS = 1.5
_STRENGTH_NATS = 2.0
_MERGED = 0.4
_MERGED_S = 2.0
_MERGED_SPEED = 0.12
_MERGED_NOISE = 4.0
_FORGET_S, _TENTATIVE_S = 60.0, 0.2
_MAX_TRACKS = 16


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
    is_sounding: bool = False
    unseen_s: float = 0.0
    """The time since its last detection."""


class SourceTracker:
    """Links detections, in frames `step` seconds apart. It uses only the past.

    `axes` `(n, 3)` are those along which the array measures a direction.
    """

    def __init__(self, axes: np.ndarray, step: float) -> None:
        self._axes, self._step = axes, step
        self._tracks: list[_Track] = []
        self._next_number = 0

    def update(self, detections: Detections) -> list[Sounding]:
        """Take one frame, and return the tracks that sound in it, by their numbers."""
        for track in self._tracks:
            track.motion.predict(self._step)
            track.unseen_s += self._step
        count = int((detections.strengths > _MIN_STRENGTH).sum())
        positions = detections.vectors[:count] @ self._axes.T
        owners = self._assign(positions, detections.strengths[:count])

        strengths: dict[_Track, float] = {}
        for peak, strength in _without_ghosts(detections, positions, owners):
            variance = (_NOISE / strength) ** 2
            if (owner := owners.get(peak)) is None:
                owner = _Track(MotionFilter(positions[peak], variance))
                self._tracks.append(owner)
            else:
                hidden = [t for t in self._passing(owner) if t not in owners.values()]
                strengths |= {t: min(strength, t.strength) for t in hidden if t.is_sounding}
                owner.motion.correct(positions[peak], variance * (_MERGED_NOISE if hidden else 1))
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
            and other.unseen_s < _MERGED_S
            and max(track.motion.walks, other.motion.walks) > 0.5
            and math.dist(other.motion.position, track.motion.position) < _MERGED
            and math.dist(other.motion.velocity, track.motion.velocity) > _MERGED_SPEED
        ]

    def _assign(self, positions: np.ndarray, strengths: np.ndarray) -> dict[int, _Track]:
        """The track of each detection that has one."""
        if not self._tracks or not len(positions):
            return {}
        modes = [mode for track in self._tracks for mode in track.motion.modes()]
        weights, means, variances = map(np.array, zip(*modes, strict=True))
        distances = np.square(positions[:, None] - means).sum(-1) / variances
        densities = weights * np.exp(-distances / 2) * (0.06**2 / variances) ** (len(self._axes) / 2)
        likelihoods = densities[:, ::2] + densities[:, 1::2]
        priors = [
            _SILENT_NATS * min(track.unseen_s, 2) + _TENTATIVE_NATS * (track.number is None)
            for track in self._tracks
        ]
        gains = np.log(likelihoods + 1e-30) - priors + _NEW_NATS
        values = (gains + _STRENGTH_NATS * np.log(strengths / _MIN_STRENGTH)[:, None]) * (gains > 0)
        pairs = zip(*linear_sum_assignment(values, maximize=True), strict=True)
        return {peak: self._tracks[track] for peak, track in pairs if gains[peak, track] > 0}

    def _decide(self, track: _Track, strength: float) -> None:
        track.strength = max(strength, _HOLD * track.strength + (1 - _HOLD) * strength)
        if track.number is None:
            track.evidence = max(track.evidence + strength - _BIRTH, 0)
            if track.evidence > _CONFIRM:
                track.number, self._next_number = self._next_number, self._next_number + 1
        needed = _KEEP if track.is_sounding else _RESUME
        track.is_sounding = track.number is not None and track.strength > needed

    def _forget(self) -> None:
        kept = [
            track
            for track in self._tracks
            if track.unseen_s < (_TENTATIVE_S if track.number is None else _FORGET_S)
        ]
        self._tracks = sorted(kept, key=lambda track: track.unseen_s)[:_MAX_TRACKS]


def _without_ghosts(
    detections: Detections, positions: np.ndarray, owners: dict[int, _Track]
) -> list[tuple[int, float]]:
    """The peaks that stronger ones do not explain, each with what is left of its strength."""

    def rank(peak: int) -> float:
        is_known = peak in owners and owners[peak].is_sounding
        return -detections.strengths[peak] - _KNOWN * is_known

    kept: dict[int, float] = {}
    for peak in sorted(range(len(positions)), key=rank):
        if any(math.dist(positions[peak], positions[other]) < _MIN_SEPARATION for other in kept):
            continue
        shared = detections.overlaps[peak, list(kept)].max(0).mean() if kept else 0
        strength = float(detections.strengths[peak] * min((1 - shared) / _GHOST, 1))
        if strength > _MIN_STRENGTH:
            kept[peak] = strength
    return list(kept.items())
