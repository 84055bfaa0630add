"""Where one source is, by two interacting Kalman filters: one for rest, and one for a walk.

A position is the part of a direction that an array can measure: on a flat array its projection,
and on a line its cosine. An error is about the same size everywhere there, as it is not in azimuth
and elevation, so each variance is one number for all axes. A distance of 0.1 is about 6°.
"""

import math

import numpy as np

# These were chosen by F1 and by changes of track, on validation meetings.

# So many new sources walk, and a source starts or stops about once in this many seconds.
_WALKING_SHARE, _SWITCH_S = 0.3, 20.0
# Deviations: of a resting source's place after a second, of a walk's speed a second, and of that
# speed after a second. Larger ones follow sooner, and follow errors too.
_WANDER, _WALKING_SPEED, _ACCELERATION = 0.02, 0.35, 0.1
# The network remembers, so its frames repeat each other's errors, and each counts as this share.
_EVIDENCE_SHARE = 0.25
_MAX_EVIDENCE_NATS = 10  # Keeps the odds of a walk finite.
# For the same reason its detections trail a walk by this long, which is made up for.
_LAG_S = 0.15
# How far a source's detections scatter. Less would split a track, and more would join two.
_SCATTER = 0.06
# A position shorter than this is nearly overhead, where a walk may pass straight through.
_MIN_TURNING_RADIUS = 0.5


class MotionFilter:
    """The interacting multiple model filter of Blom and Bar-Shalom, started at a detection."""

    def __init__(self, position: np.ndarray, variance: float) -> None:
        self.walks = _WALKING_SHARE
        """The probability that the source is on the move."""
        self._rest, self._rest_variance = position, variance
        self._walk, self._velocity = position, np.zeros_like(position)
        self._walk_variance, self._covariance = variance, 0.0
        self._velocity_variance = _WALKING_SPEED**2

    @property
    def position(self) -> np.ndarray:
        return self._rest + self.walks * (self._walk + _LAG_S * self._velocity - self._rest)

    @property
    def velocity(self) -> np.ndarray:
        return self.walks * self._velocity

    def predict(self, step: float) -> None:
        """Move on by `step` seconds."""
        self._mix(step / _SWITCH_S)
        self._rest_variance += step * _WANDER**2
        self._walk_variance += step * (2 * self._covariance + step * self._velocity_variance)
        self._covariance += step * self._velocity_variance
        self._velocity_variance += step * _ACCELERATION**2
        moved = self._walk + step * self._velocity
        radius = math.hypot(*self._walk)
        if len(moved) > 1 and radius > _MIN_TURNING_RADIUS:
            # A walk turns the direction, and leaves its length alone.
            outward = moved / math.hypot(*moved)
            moved = radius * outward
            self._velocity = self._velocity - outward * (outward @ self._velocity)
        self._walk = moved

    def log_fit(self, position: list[float]) -> float:
        """The log-likelihood of a detection, less that of one exactly at a well-known source."""
        modes = [
            (1 - self.walks, self._rest, self._rest_variance + _SCATTER**2),
            (self.walks, self._walk, self._walk_variance + _SCATTER**2),
        ]
        fit = 1e-30
        for probability, mean, variance in modes:
            height = (_SCATTER**2 / variance) ** (len(mean) / 2)
            distance = math.dist(position, mean.tolist())
            fit += probability * height * math.exp(-(distance**2) / (2 * variance))
        return math.log(fit)

    def correct(self, position: np.ndarray, variance: float) -> None:
        """Take a detection whose error has `variance`."""
        rest_error, walk_error = position - self._rest, position - self._walk
        rest_total, walk_total = self._rest_variance + variance, self._walk_variance + variance
        evidence = _surprise(rest_error, rest_total) - _surprise(walk_error, walk_total)
        odds = (
            self.walks
            / (1 - self.walks)
            * math.exp(min(_EVIDENCE_SHARE * evidence, _MAX_EVIDENCE_NATS))
        )
        self.walks = odds / (1 + odds)

        self._rest = self._rest + self._rest_variance / rest_total * rest_error
        self._rest_variance *= variance / rest_total
        self._walk = self._walk + self._walk_variance / walk_total * walk_error
        self._velocity = self._velocity + self._covariance / walk_total * walk_error
        self._velocity_variance -= self._covariance**2 / walk_total
        self._covariance *= variance / walk_total
        self._walk_variance *= variance / walk_total

    def _mix(self, switch: float) -> None:
        """With the probability `switch`, a source starts or stops walking."""
        stops, starts = switch * self.walks, switch * (1 - self.walks)
        self.walks += starts - stops
        stopped, started = stops / (1 - self.walks), starts / self.walks
        gap = self._walk - self._rest
        gap_variance = float(gap @ gap) / len(gap)
        excess = self._walk_variance - self._rest_variance

        self._rest = self._rest + stopped * gap
        self._rest_variance += stopped * ((1 - stopped) * gap_variance + excess)
        self._walk = self._walk - started * gap
        self._walk_variance += started * ((1 - started) * gap_variance - excess)
        self._velocity = (1 - started) * self._velocity
        self._covariance *= 1 - started
        self._velocity_variance += started * (_WALKING_SPEED**2 - self._velocity_variance)


def _surprise(error: np.ndarray, variance: float) -> float:
    """The negative log-density of a Gaussian, less its constant."""
    return (float(error @ error) / variance + len(error) * math.log(variance)) / 2
