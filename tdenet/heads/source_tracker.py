"""The second half of the tracking head: from the detections of each frame to lasting tracks.

Each track has a Kalman filter of position and velocity. Positions are the part of a direction that
the array can measure: for a flat array its projection on the plane, and for a line its cosine.
There an error is about the same size everywhere, as it is not in azimuth and elevation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tdenet.heads.activity_map import Detections

MIN_STRENGTH = 0.15
KEEP = 0.22
RESUME = 0.3
BIRTH = 0.3
CONFIRM = 0.15
GHOST = 0.3
GHOST_POWER = 1.0
NOISE = 0.04
ACCELERATION = 0.15
START_SPEED = 0.12
VELOCITY_S = 6.0
GATE = 3.5
WANDER = 0.03
SMOOTH = 0.3
CROSSING = 0.25
CROSSING_NOISE = 10
MIN_SEPARATION = 0.2
SIGNIFICANT = 0.08
SPREAD = 0.05
FORGET_S = 60.0
MAX_TRACKS = 24
SILENT_COST = 1.0


class Sounding(NamedTuple):
    """A track whose source sounds in this frame."""

    number: int
    position: np.ndarray
    strength: float


@dataclass(slots=True)
class _Track:
    position: np.ndarray
    velocity: np.ndarray
    # The covariance of position and velocity, which is the same along every axis.
    position_variance: float
    covariance: float
    velocity_variance: float
    number: int | None = None
    """None until it is confirmed."""
    evidence: float = 0.0
    strength: float = 0.0
    is_sounding: bool = False
    silent_s: float = 0.0

    def predict(self, step: float) -> None:
        self.silent_s += step
        speed_squared = float(self.velocity @ self.velocity)
        moves = speed_squared / (speed_squared + SIGNIFICANT**2)
        if self.silent_s > 2.5 * step:
            # In a pause, a source that was at rest is expected to stay there.
            self.position = self.position + step * moves * self.velocity
            self.position_variance += step * (WANDER**2 + speed_squared * moves * SPREAD)
            self.velocity = self.velocity * math.exp(-step / VELOCITY_S)
            self.covariance = 0.0
            self.velocity_variance = min(
                self.velocity_variance + step * ACCELERATION**2, START_SPEED**2
            )
            return
        self.position = self.position + step * self.velocity
        self.position_variance += step * (2 * self.covariance + step * self.velocity_variance)
        self.covariance += step * self.velocity_variance
        self.velocity_variance += step * ACCELERATION**2

    def correct(self, position: np.ndarray, variance: float) -> None:
        total = self.position_variance + variance
        position_gain, velocity_gain = self.position_variance / total, self.covariance / total
        innovation = position - self.position
        self.position = self.position + position_gain * innovation
        self.velocity = self.velocity + velocity_gain * innovation
        self.velocity_variance -= velocity_gain * self.covariance
        self.covariance *= 1 - position_gain
        self.position_variance *= 1 - position_gain
        self.silent_s = 0.0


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
            track.predict(self._step)
        count = int((detections.strengths > MIN_STRENGTH).sum())
        positions = detections.vectors[:count] @ self._axes.T
        owners = self._assign(positions, detections.strengths[:count])

        # Sources that are known come first, so that it is the ghosts that they explain away.
        def rank(peak: int) -> float:
            owner = owners.get(peak)
            return -detections.strengths[peak] - 0.3 * bool(owner and owner.is_sounding)

        accepted: list[int] = []
        strengths: dict[int, float] = {}
        for peak in sorted(range(count), key=rank):
            strength = float(detections.strengths[peak])
            if accepted:
                if (
                    np.linalg.norm(positions[accepted] - positions[peak], axis=1).min()
                    < MIN_SEPARATION
                ):
                    continue
                explained = detections.overlaps[peak, accepted].max(0).mean()
                strength *= min((1 - explained) / GHOST, 1) ** GHOST_POWER
            if strength <= MIN_STRENGTH:
                continue
            accepted.append(peak)
            variance = NOISE**2 / strength**2
            if (track := owners.get(peak)) is None:
                track = _Track(positions[peak], 0 * positions[peak], variance, 0, START_SPEED**2)
                self._tracks.append(track)
            else:
                track.correct(positions[peak], variance * self._crowding(track))
            strengths[id(track)] = strength
        for track in self._tracks:
            self._decide(track, strengths.get(id(track), 0.0))
        self._forget()
        sounding = (track for track in self._tracks if track.is_sounding)
        return sorted(
            (Sounding(t.number, t.position, t.strength) for t in sounding if t.number is not None),
            key=lambda found: found.number,
        )

    def _crowding(self, track: _Track) -> float:
        for other in self._tracks:
            if other is not track and other.number is not None and other.silent_s < 1.5:
                closing = np.linalg.norm(other.velocity - track.velocity)
                if closing > 0.15 and np.linalg.norm(other.position - track.position) < CROSSING:
                    return CROSSING_NOISE
        return 1.0

    def _assign(self, positions: np.ndarray, strengths: np.ndarray) -> dict[int, _Track]:
        """The track of each detection that has one."""
        if not self._tracks or not len(positions):
            return {}
        predicted = np.array([track.position for track in self._tracks])
        variances = np.array([track.position_variance for track in self._tracks]) + 0.06**2
        priors = np.array(
            [
                SILENT_COST * min(track.silent_s, 2) + 3 * (track.number is None)
                for track in self._tracks
            ]
        )
        distances = np.square(positions[:, None] - predicted).sum(-1) / variances
        costs = (
            distances
            + len(self._axes) * np.log(variances / 0.06**2)
            + priors
            - 4 * np.log(strengths)[:, None]
        )
        is_near = distances < GATE**2
        peaks, tracks = linear_sum_assignment(np.where(is_near, np.minimum(costs, 24), 25))
        return {p: self._tracks[t] for p, t in zip(peaks, tracks, strict=True) if is_near[p, t]}

    def _decide(self, track: _Track, strength: float) -> None:
        track.strength = max(strength, SMOOTH * track.strength + (1 - SMOOTH) * strength)
        if track.number is None:
            track.evidence = max(track.evidence + strength - BIRTH, 0)
            if track.evidence > CONFIRM:
                track.number, self._next_number = self._next_number, self._next_number + 1
        track.is_sounding = track.number is not None and track.strength > (
            KEEP if track.is_sounding else RESUME
        )

    def _forget(self) -> None:
        kept = [t for t in self._tracks if t.silent_s < (0.2 if t.number is None else FORGET_S)]
        self._tracks = sorted(kept, key=lambda track: track.silent_s)[:MAX_TRACKS]
