"""Errors summed up, with intervals from a bootstrap over takes."""

from typing import NamedTuple

import numpy as np

from tdenet.scores import TOLERANCE

_RESAMPLES = 1000
_CALIBRATION_BINS = 5


class Interval(NamedTuple):
    """A figure and its 95 % interval."""

    value: float
    low: float
    high: float


def bootstrap_means(values: np.ndarray, takes: np.ndarray) -> np.ndarray:
    """The mean of `values`, then its means over resamples of whole takes.

    Clips of one take share a room and a voice, so they are not independent. The resamples depend
    on `takes` alone, which pairs them across methods.
    """
    _, groups, sizes = np.unique(takes, return_inverse=True, return_counts=True)
    totals = np.bincount(groups, values)
    draws = np.random.default_rng(0).integers(len(sizes), size=(_RESAMPLES, len(sizes)))
    return np.concatenate([[values.mean()], totals[draws].sum(1) / sizes[draws].sum(1)])


def interval(figures: np.ndarray) -> Interval:
    """From a figure followed by its resamples."""
    return Interval(float(figures[0]), *map(float, np.percentile(figures[1:], [2.5, 97.5])))


def is_right(errors: np.ndarray) -> np.ndarray:
    """Whether each error, in seconds, is within the tolerance."""
    return np.abs(errors) <= TOLERANCE


def calibration_error(confidences: np.ndarray, errors: np.ndarray) -> float:
    """The mean gap between stated and observed shares, over five bins of confidence."""
    bins = np.minimum(confidences * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, confidences - is_right(errors))).sum() / len(errors))
