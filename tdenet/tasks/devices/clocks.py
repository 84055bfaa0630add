"""Lining up recordings that start minutes apart and drift: by their onsets, then their delays."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import fft
from scipy.stats import siegelslopes
from torch import Tensor

from tdenet.ops.curves import peak
from tdenet.tasks.devices.audio import ONSET_RATE, DeviceAudio

MAX_DRIFT = 2e-4
"""200 ppm, several times a quartz clock's error. A higher limit takes moving sources for drift."""

# An overlap counts as at least this long, so that a few frames at the very ends cannot match.
_MIN_OVERLAP_S = 2
# Two recordings share sound if their best lag stands this many deviations above all that are more
# than this many frames from it. Lower links strangers; higher loses short overlaps.
_MIN_DEVIATIONS, _PEAK_FRAMES = 6.0, 10
# The onsets give a drift if they have this many chunks. Over less, it is under a frame or two.
_CHUNK_S, _MIN_CHUNKS = 30, 6
_JITTER_S = 2e-5  # How far the delay of a source at rest scatters: a third of a sample.
_MAX_PAUSE_S = 2.0  # After a longer gap, the same delay need not be the same source.
# Distant frames set the drift if this share of their pairs agree, as when sources stay put.
_MIN_AGREEING_SHARE = 0.1
_MAX_SLOPES, _MAX_FRAME_PAIRS = 200, 20_000  # These bound the table of slopes by pairs of frames.

_Time = TypeVar("_Time", float, Tensor)


class Clock(NamedTuple):
    """A device shows `offset + (1 + drift) * t` seconds when the reference shows `t`."""

    offset: float = 0.0
    drift: float = 0.0

    def to_device(self, time: _Time) -> _Time:
        return self.offset + (1 + self.drift) * time

    def to_reference(self, time: float) -> float:
        return (time - self.offset) / (1 + self.drift)

    def chain(self, other: "Clock") -> "Clock":
        """The clock of a device that is `other` when this device is taken as the reference."""
        return Clock(other.to_device(self.offset), (1 + self.drift) * (1 + other.drift) - 1)

    def inverse(self) -> "Clock":
        return Clock(self.to_reference(0), 1 / (1 + self.drift) - 1)


def coarse_clocks(devices: Sequence[DeviceAudio]) -> dict[int, Clock]:
    """Clocks, to about 20 ms, of the largest group of devices that share sound, by their number.

    The first of them is the reference. Devices that never overlap are linked through others.
    """
    lags, links = {}, []
    for a, b in itertools.combinations(range(len(devices)), 2):
        lag, deviations = _best_lag(devices[a].onsets, devices[b].onsets)
        lags[a, b], lags[b, a] = lag, -lag
        if deviations > _MIN_DEVIATIONS:
            links += [(deviations, a, b), (deviations, b, a)]
    largest: dict[int, Clock] = {}
    for root in range(len(devices)):
        if root in largest:
            continue
        clocks = {root: Clock()}  # A maximum spanning tree grows from here, by Prim's algorithm.
        while frontier := [(d, a, b) for d, a, b in links if a in clocks and b not in clocks]:
            _, a, b = max(frontier)
            clocks[b] = clocks[a].chain(
                _fit_clock(devices[a].onsets, devices[b].onsets, lags[a, b])
            )
        largest = max(largest, clocks, key=len)
    return dict(sorted(largest.items()))


def _correlate(first: Tensor, second: Tensor) -> Tensor:
    """Over the bands, at each lag of `second` from `1 − len(first)` on."""
    length = first.shape[-1] + second.shape[-1] - 1
    size = fft.next_fast_len(length, real=True)
    product = torch.fft.rfft(first.flip(-1), size) * torch.fft.rfft(second, size)
    return torch.fft.irfft(product.sum(0), size)[:length]


def _best_lag(first: Tensor, second: Tensor) -> tuple[float, float]:
    """The frames by which `second` is late, and how many deviations that stands above chance."""
    # Chance grows with the onsets that face each other, which heavy tails make vary with the lag.
    energy = _correlate(*(x.square().mean(0, keepdim=True) + 0.1 for x in (first, second)))
    curve = _correlate(first, second) / energy.clamp(min=_MIN_OVERLAP_S * ONSET_RATE).sqrt()
    place = float(peak(curve))
    others = curve[(torch.arange(len(curve)) - place).abs() > _PEAK_FRAMES]
    return place + 1 - first.shape[-1], float(curve.max() / (others.std() + 1e-9))


def _fit_clock(first: Tensor, second: Tensor, lag: float) -> Clock:
    """The clock of `second` on that of `first`. Only a long overlap shows a drift in the onsets."""
    length, shift = _CHUNK_S * ONSET_RATE, round(lag)
    reach = 3 + round(MAX_DRIFT * min(first.shape[-1], second.shape[-1]))
    overlap_start = max(reach - shift, 0)
    overlap_end = min(first.shape[-1], second.shape[-1] - shift - reach)
    starts = range(overlap_start, overlap_end - length, length)
    without_drift = Clock(lag / ONSET_RATE)
    if len(starts) < _MIN_CHUNKS:
        return without_drift
    lags = []
    for start in starts:
        around = second[:, start + shift - reach : start + shift + length + reach]
        curve = _correlate(first[:, start : start + length], around)
        lags.append(float(peak(curve[length - 1 : length + 2 * reach])) - reach + shift)
    slope, intercept = siegelslopes(lags, np.array(starts) + length / 2)
    return Clock(intercept / ONSET_RATE, slope) if abs(slope) < MAX_DRIFT else without_drift


def fine_drift(times: Tensor, delays: Tensor) -> tuple[float, float]:
    """The slope of a pair's `delays` while a source rests, and its standard error.

    It is found between near frames. If sources keep their places for long, far frames sharpen it.
    """
    steps = times.diff()
    is_steady = (delays.diff().abs() < MAX_DRIFT * steps + 2 * _JITTER_S) & (steps < _MAX_PAUSE_S)
    runs = torch.cat([is_steady.new_zeros(1), ~is_steady]).cumsum(0)[: len(times)]
    # The first and last frames of a sound hold it off their centres, which flattens the slope.
    is_inner = torch.zeros_like(times, dtype=torch.bool)
    is_inner[1:-1] = is_steady[1:] & is_steady[:-1]

    first, second = torch.combinations(torch.arange(len(times))).view(-1, 2).T
    spans, changes = times[second] - times[first], delays[second] - delays[first]
    near = (runs[first] == runs[second]) & is_inner[first] & is_inner[second]
    drift, error = 0.0, MAX_DRIFT / 4
    if near.sum() >= 4:
        drift = float((changes / spans)[near].median())
        for _ in range(3):  # Iteratively reweighted least squares, by Geman and McClure.
            weights = near / (1 + ((changes - drift * spans) / _JITTER_S).square()) ** 2
            drift = float((weights * spans * changes).sum() / (weights * spans.square()).sum())
        # Each frame is in several of the pairs, so they count only as many as there are frames.
        error = _JITTER_S / float(spans[near].square().mean() * is_inner.sum()) ** 0.5
    longest = float(spans.max()) if len(spans) else 0.0
    far = spans > max(longest / 2, _MAX_PAUSE_S)
    if far.any():
        slope, share = _consensus_slope(spans[far], changes[far], drift, 4 * error)
        if share > _MIN_AGREEING_SHARE:
            return slope, min(error, _JITTER_S / longest)
    return drift, error


def _consensus_slope(
    spans: Tensor, changes: Tensor, centre: float, reach: float
) -> tuple[float, float]:
    """The slope within `reach` of `centre` that most pairs of frames fit, and their share."""
    step = max(_JITTER_S / float(spans.max()) / 2, reach / _MAX_SLOPES)
    slopes = centre + torch.arange(-reach, reach + step, step, dtype=torch.float64)
    every = max(len(spans) // _MAX_FRAME_PAIRS, 1)
    misfits = (changes[::every] - slopes[:, None] * spans[::every]) / (2 * _JITTER_S)
    shares = (-misfits.square() / 2).clamp(min=-30).exp().mean(-1)
    return float(slopes[shares.argmax()]), float(shares.max())
