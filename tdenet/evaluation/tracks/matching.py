"""Matching reported sources with true ones, frame by frame, as the CLEAR MOT metrics do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

GRACE_S = 0.5
"""A source may be reported this far into a pause. That is then neither a hit nor a false alarm."""


@dataclass(frozen=True)
class TrackCounts:
    """Sums over frames, which add up over recordings."""

    frames: int = 0
    hits: int = 0
    misses: int = 0
    false_alarms: int = 0
    frames_with_false_alarm: int = 0
    error_sum_deg: float = 0.0
    """Over the hits."""
    switches: int = 0
    """How often a source was hit by another track than the last time."""
    sources: int = 0

    def __add__(self, other: "TrackCounts") -> "TrackCounts":
        return TrackCounts(**{k: v + getattr(other, k) for k, v in vars(self).items()})

    def figures(self) -> dict[str, float]:
        """The ratios, by their names in JSON. One with nothing to divide by is NaN."""
        ratios = {
            "f1": (2 * self.hits, 2 * self.hits + self.misses + self.false_alarms),
            "error_deg": (self.error_sum_deg, self.hits),
            "missed_share": (self.misses, self.hits + self.misses),
            "false_alarm_share": (self.frames_with_false_alarm, self.frames),
            "switches_per_source": (self.switches, self.sources),
        }
        return {name: part / whole if whole else np.nan for name, (part, whole) in ratios.items()}


def count_matches(
    times: np.ndarray,
    true_vectors: np.ndarray,
    active: np.ndarray,
    reported: Sequence[dict[int, np.ndarray]],
    tolerance_deg: float,
    grace: float = GRACE_S,
) -> TrackCounts:
    """Score `reported`, which has for each frame the unit vector of each track by its number.

    The truth is that of `TrueTracks`. A source keeps its track for as long as that stays within
    the tolerance. The others are paired for the most hits, and then for the least error.
    """
    counts = TrackCounts(sources=int(active.any(0).sum()))
    last_track: dict[int, int] = {}
    last_active = np.full(active.shape[1], -np.inf)
    places = np.full((active.shape[1], 3), np.nan)
    for time, vectors, is_active, tracks in zip(times, true_vectors, active, reported, strict=True):
        places = np.where(np.isfinite(vectors), vectors, places)
        last_active[is_active] = time
        numbers = list(tracks)
        cosines = places @ np.reshape(list(tracks.values()), (-1, 3)).T
        errors = np.degrees(np.arccos(cosines.clip(-1, 1)))
        is_near = errors <= tolerance_deg

        hits: dict[int, int] = {}
        for source, number in sorted(last_track.items()):
            if is_active[source] and number in tracks:
                column = numbers.index(number)
                if is_near[source, column] and column not in hits.values():
                    hits[source] = column
        hits |= _pair_up(errors, is_near & is_active[:, None], hits)
        in_grace = ~is_active & (time - last_active <= grace)
        excused = _pair_up(errors, is_near & in_grace[:, None], hits)

        now = {source: numbers[column] for source, column in hits.items()}
        switches = sum(last_track.get(source, number) != number for source, number in now.items())
        last_track |= now
        false_alarms = len(tracks) - len(hits) - len(excused)
        counts += TrackCounts(
            frames=1,
            hits=len(hits),
            misses=int(is_active.sum()) - len(hits),
            false_alarms=false_alarms,
            frames_with_false_alarm=int(false_alarms > 0),
            error_sum_deg=float(sum(errors[hit] for hit in hits.items())),
            switches=switches,
        )
    return counts


def _pair_up(errors: np.ndarray, allowed: np.ndarray, taken: dict[int, int]) -> dict[int, int]:
    """The column of each row that gets one, among the rows and columns that are not `taken`."""
    allowed = allowed.copy()
    allowed[list(taken)] = allowed[:, list(taken.values())] = False
    if not allowed.any():
        return {}
    forbidden = 180 * min(allowed.shape) + 1  # More than all errors together.
    rows, columns = linear_sum_assignment(np.where(allowed, errors, forbidden))
    return {row: column for row, column in zip(rows, columns, strict=True) if allowed[row, column]}
