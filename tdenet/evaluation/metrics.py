"""Errors summed up, with intervals from a bootstrap over recordings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tdenet.errors import TdenetError
from tdenet.scores import TOLERANCE
from tdenet.tasks.direction.results import rounded

# The ends of a 95 % interval then each have 25 resamples beyond them.
_RESAMPLES = 1000
# More trials would take days, and are taken for a slip of the hand.
_MAX_TRIALS = 100_000
# With more bins, each holds fewer clips, and chance alone adds to the calibration error.
_CALIBRATION_BINS = 5


class Interval(NamedTuple):
    """A figure and its 95 % interval."""

    value: float
    low: float
    high: float


TITLES = {
    "side_share": "right side",
    "mae_ms": "MAE (ms)",
    "rmse_ms": "RMSE (ms)",
    "within_share": "within 0.1 ms",
    "both_share": "both right",
    "mae_deg": "MAE (°)",
    "rank_correlation": "rank correlation",
    "mae_ratio": "MAE / paper's GCC",
}


@dataclasses.dataclass(frozen=True)
class Record:
    """One method's figures on one set of clips. Subclasses add the figures."""

    method: str
    scene: str
    clips: int

    def describe(self) -> str:
        """What the clips are."""
        return f"{self.scene}, {self.clips} clips"

    def cells(self) -> dict[str, str]:
        """The method and its main figures as text, by column title."""
        figures = {title: getattr(self, name, None) for name, title in TITLES.items()}
        shown = {title: "{:.3f} ({:.3f}, {:.3f})".format(*f) for title, f in figures.items() if f}
        return {"method": self.method, **shown}

    def to_dict(self) -> dict[str, Any]:
        """A flat record, as `tdenet evaluate --json` prints it."""
        record: dict[str, Any] = {}
        for name, value in dataclasses.asdict(self).items():
            if isinstance(value, Interval):
                value = dict(zip((name, f"{name}_low", f"{name}_high"), value, strict=True))
            if value is not None:
                record |= value if isinstance(value, dict) else {name: value}
        return {key: round(v, 5) if isinstance(v, float) else v for key, v in record.items()}


@dataclasses.dataclass(frozen=True)
class Figures(Record):
    """Plain numbers, by the names under which JSON holds them."""

    figures: dict[str, float]
    trials: dict[str, list[float]] = dataclasses.field(default_factory=dict, repr=False)
    """The value of each figure in each trial, if it is a mean of them."""

    def to_dict(self) -> dict[str, Any]:
        record = {"method": self.method, "scene": self.scene, "clips": self.clips}
        return record | {key: rounded(value, 5) for key, value in self.figures.items()}

    def cells(self) -> dict[str, str]:
        shown = {key.replace("_", " "): f"{value:.3f}" for key, value in self.figures.items()}
        return {"method": self.method, **shown}


def check_trials(trials: int, seed: int) -> None:
    """Refuse an experiment of no size, or of one that would never end."""
    if not (0 < trials <= _MAX_TRIALS and seed >= 0):
        raise TdenetError(f"an experiment needs 1 to {_MAX_TRIALS} trials, and a seed from 0 up")


def bootstrap_means(values: np.ndarray, recordings: np.ndarray) -> np.ndarray:
    """The mean of `values`, then its means over resamples of whole recordings.

    Clips of one recording share a room and a voice, so they are not independent. The resamples
    depend on `recordings` alone, which pairs them across methods.
    """
    _, groups, sizes = np.unique(recordings, return_inverse=True, return_counts=True)
    totals = np.bincount(groups, values)
    draws = np.random.default_rng(0).integers(len(sizes), size=(_RESAMPLES, len(sizes)))
    return np.concatenate([[values.mean()], totals[draws].sum(1) / sizes[draws].sum(1)])


def interval(figures: np.ndarray) -> Interval:
    """From a figure followed by its resamples."""
    low, high = np.percentile(figures[1:], [2.5, 97.5])
    return Interval(float(figures[0]), float(low), float(high))


def is_right(errors: np.ndarray) -> np.ndarray:
    """Whether each error, in seconds, is within the tolerance."""
    return np.abs(errors) <= TOLERANCE


def calibration_error(confidences: np.ndarray, errors: np.ndarray) -> float:
    """The mean gap between stated and observed shares, over five bins of confidence."""
    bins = np.minimum(confidences * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
    gaps = np.bincount(bins, confidences - is_right(errors))
    return float(np.abs(gaps).sum() / len(errors))
