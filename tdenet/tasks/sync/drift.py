"""The drift of two clocks: the slope of their offset, which steps when the source changes."""

import math

import numpy as np

from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.coherence import MIN_DEVIATIONS, coherent_drift
from tdenet.tasks.sync.pair import Pair, Run
from tdenet.tasks.sync.search import CHUNK_S
from tdenet.tasks.sync.tracking import Segment

# How far from its first guess a slope is sought. More takes moving sources for drift.
_MAX_RESIDUAL = 2e-4
_USUAL_DRIFT = 5e-5  # The error where nothing measures it: that of two quartz clocks.
_GOOD_ERROR = 4e-7  # With a larger one, the phases are asked too. They are no better than this.
_PHASE_CHUNKS, _MIN_PHASE_CHUNKS = 40, 5  # More take longer, and fewer tell nothing of the error.
# How far the delay of a source at rest scatters: from a third of a sample, to what music in a room
# gives. Between these, the delays' own scatter counts.
_JITTER_RANGE_S = (2e-5, 1e-4)
_MAX_PAUSE_S = 2.0  # After a longer gap, the same delay need not be the same source.
_PARTNERS = 24  # Each delay is compared with so many later ones, at gaps that grow geometrically.
# Distant delays set the drift if this share of their pairs agree, as when sources stay put, and so
# many, since a few always do.
_MIN_AGREEING_SHARE, _MIN_AGREEING_PAIRS = 0.1, 6
_MAX_SLOPES, _MAX_FAR_PAIRS = 200, 2000  # These bound the table of slopes by pairs of delays.
_REWEIGHTINGS = 4
# Cauchy's loss is efficient for Gaussian errors at this many median misfits. Its weights hide some
# of the scatter, which the factor puts back.
_CAUCHY_WIDTH, _CAUCHY_INFLATION = 3.5, 1.3
# A drift counts if it is this many standard errors, and adds up to this much over the overlap. A
# false one would shift the start of a long file by far more than it mends.
_DRIFT_ERRORS, _MIN_DRIFTED_S = 3, 1e-4
# A source moves if this share of the delays glide at another slope than the rest. Reflections and
# changes of talker make them step, and not glide.
_GLIDING_SHARE = 0.1
_MIN_RESTING_SHARE = 0.4  # With fewer delays on the median slope, that slope says nothing.


def measure_drift(pair: Pair, path: Segment) -> tuple[float, float]:
    """The drift that `path` shows beyond doubt, or else zero; and its standard error."""
    drift, error = offset_drift(path)
    if error > _GOOD_ERROR:
        finer, finer_error = _phase_drift(pair, path, drift)
        drift, error = (finer, finer_error) if finer_error < error else (drift, error)
    is_measured = abs(drift) > _DRIFT_ERRORS * error
    if is_measured and abs(drift) * np.ptp(path.times) > _MIN_DRIFTED_S:
        return drift, error
    return 0.0, math.hypot(error, drift)


def offset_drift(path: Segment) -> tuple[float, float]:
    """The drift, of any size, from the slope of the offsets; and its standard error."""
    times, offsets = path.times, path.offsets
    if len(times) < 2:
        return 0.0, _USUAL_DRIFT
    slope = float(np.median(np.diff(offsets) / np.diff(times)))
    is_resting = _is_at_rest(times, offsets - slope * times, _jitter(offsets))
    if is_resting.mean() < _MIN_RESTING_SHARE or is_source_moving(path):
        slope = 0.0
    change, error = _fit_slope(times, offsets - slope * times)
    return 1 / (1 + slope + change) - 1, error


def _phase_drift(pair: Pair, path: Segment, drift: float) -> tuple[float, float]:
    """The drift from how the phases turn within chunks, and its standard error.

    The reflections count towards it, so a few seconds from each talker in a room are enough.
    """
    _, firsts = np.unique(path.times // CHUNK_S, return_index=True)
    estimates = []
    for place in firsts[:: len(firsts) // _PHASE_CHUNKS + 1]:
        start = float(path.times[place])
        line = Clock.at(start, path.offsets[place], drift)
        estimates.append(coherent_drift(pair, Run(start, start + CHUNK_S, line)))
    drifts, deviations = np.array(estimates).T
    is_coherent = deviations > MIN_DEVIATIONS
    if is_coherent.sum() < _MIN_PHASE_CHUNKS:
        return drift, math.inf
    drifts, precisions = drifts[is_coherent], deviations[is_coherent] ** 2
    drift = float(np.median(drifts))
    for _ in range(_REWEIGHTINGS):  # A weighted mean under Cauchy's loss.
        misfits = precisions * (drifts - drift) ** 2
        weights = precisions / (1 + misfits / (_CAUCHY_WIDTH**2 * np.median(misfits) + 1e-30))
        drift = float(np.average(drifts, weights=weights))
    error = float(np.linalg.norm(weights * (drifts - drift)) / weights.sum())
    return drift, max(_CAUCHY_INFLATION * error, _GOOD_ERROR)


def is_source_moving(path: Segment) -> bool:
    """Whether the slope of the offsets changes over time, as that of a clock does not."""
    slopes = np.diff(path.offsets) / np.diff(path.times)
    if len(slopes) < 2:
        return False
    departures = slopes - np.median(slopes)
    means, changes = (departures[1:] + departures[:-1]) / 2, np.diff(departures)
    is_gliding = (np.abs(means) > 2 * _MAX_RESIDUAL) & (np.abs(changes) < np.abs(means) / 2)
    return bool(is_gliding.mean() > _GLIDING_SHARE)


def _fit_slope(times: np.ndarray, delays: np.ndarray) -> tuple[float, float]:
    """The small slope of `delays` `(n,)` while a source rests, and its standard error.

    It is found between near times. If sources keep their places for long, far times sharpen it.
    """
    jitter = _jitter(delays)
    is_steady = _is_at_rest(times, delays, jitter) & (np.diff(times) < _MAX_PAUSE_S)
    runs = np.append(0, ~is_steady).cumsum()[: len(times)]
    # The first and last windows of a sound hold it off their centres, which flattens the slope.
    is_inner = np.zeros(len(times), bool)
    is_inner[1:-1] = is_steady[1:] & is_steady[:-1]

    first, second = _pairs(len(times))
    spans, changes = times[second] - times[first], delays[second] - delays[first]
    near = (runs[first] == runs[second]) & is_inner[first] & is_inner[second]
    drift, error = 0.0, _USUAL_DRIFT
    if near.sum() >= 4:
        guess = float(np.median(changes[near] / spans[near]))
        drift = _robust_slope(spans[near], changes[near], guess, jitter)
        # Each delay is in several of the pairs, so they count only as many as there are delays.
        error = jitter / float(np.square(spans[near]).mean() * is_inner.sum()) ** 0.5
    longest = spans.max(initial=0.0)
    far = spans > max(longest / 3, _MAX_PAUSE_S)
    if far.any():
        slope, share = _consensus_slope(spans[far], changes[far], drift, 4 * error, jitter)
        if share > max(_MIN_AGREEING_SHARE, _MIN_AGREEING_PAIRS / far.sum()):
            drift = _robust_slope(spans[far], changes[far], slope, 2 * jitter)
            error = min(error, jitter / longest)
    return drift, error


def _jitter(delays: np.ndarray) -> float:
    """The scatter in seconds of `(n,)`, which neither a slope nor a few steps add to."""
    curvatures = np.abs(np.diff(delays, 2))
    # For Gaussian scatter, the median second difference is 1.65 deviations.
    return float(np.clip(np.median(curvatures) / 1.65 if len(curvatures) else 0, *_JITTER_RANGE_S))


def _is_at_rest(times: np.ndarray, delays: np.ndarray, jitter: float) -> np.ndarray:
    """`(n − 1,)`: whether each delay and the next are of a source at one place."""
    return np.abs(np.diff(delays)) < _MAX_RESIDUAL * np.diff(times) + 2 * jitter


def _pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the earlier and the later delay of each pair."""
    gaps = np.unique(np.geomspace(1, max(count - 1, 1), _PARTNERS).round().astype(int))
    first = np.concatenate([np.arange(count - gap) for gap in gaps])
    return first, first + np.repeat(gaps, np.maximum(count - gaps, 0))


def _robust_slope(spans: np.ndarray, changes: np.ndarray, slope: float, scale: float) -> float:
    """By iteratively reweighted least squares, under the loss of Geman and McClure."""
    for _ in range(_REWEIGHTINGS):
        weights = (1 + np.square((changes - slope * spans) / scale)) ** -2
        slope = float((weights * spans * changes).sum() / (weights * np.square(spans)).sum())
    return slope


def _consensus_slope(
    spans: np.ndarray, changes: np.ndarray, centre: float, reach: float, jitter: float
) -> tuple[float, float]:
    """The slope within `reach` of `centre` that most pairs fit, and their share."""
    step = max(jitter / spans.max() / 2, reach / _MAX_SLOPES)
    slopes = centre + np.arange(-reach, reach + step, step)
    every = len(spans) // _MAX_FAR_PAIRS + 1
    misfits = (changes[::every] - slopes[:, None] * spans[::every]) / (2 * jitter)
    shares = np.exp(-np.minimum(np.square(misfits) / 2, 30)).mean(-1)
    return float(slopes[shares.argmax()]), float(shares.max())
