"""Lining up recordings that start minutes apart and drift: first roughly, then by their delays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from scipy.stats import siegelslopes
from torch import Tensor

from tdenet.ops.curves import peak
from tdenet.tasks.devices.tapes import ONSET_RATE, Tape

MAX_DRIFT = 2e-4
_LEAST_OVERLAP_S = 2
_SHARED_DEVIATIONS = 6.0
_CHUNK_S, _LEAST_CHUNKS = 30, 6
_JITTER_S, _PAUSE_S = 2e-5, 2.0
_LASTING_SHARE = 0.1


class Clock(NamedTuple):
    """A device shows `offset + (1 + drift) * t` seconds when the reference shows `t`."""

    offset: float = 0.0
    drift: float = 0.0

    def show(self, time: float) -> float:
        return self.offset + (1 + self.drift) * time

    def when(self, shown: float) -> float:
        return (shown - self.offset) / (1 + self.drift)

    def then(self, other: "Clock") -> "Clock":
        """The clock that is to this one as `other` is to the reference."""
        return Clock(other.show(self.offset), (1 + self.drift) * (1 + other.drift) - 1)

    def inverse(self) -> "Clock":
        return Clock(self.when(0), 1 / (1 + self.drift) - 1)


def rough_clocks(tapes: Sequence[Tape]) -> dict[int, Clock]:
    """Clocks, to about 20 ms, of the largest group of tapes that share sound, by tape number.

    The first of them is the reference. Tapes that never overlap are linked through others.
    """
    numbers = range(len(tapes))
    matches = {
        (a, b): _match(tapes[a].onsets, tapes[b].onsets) for a in numbers for b in numbers if a < b
    }
    matches |= {(b, a): (-lag, strength) for (a, b), (lag, strength) in matches.items()}
    best: dict[int, Clock] = {}
    for root in numbers:
        clocks = {root: Clock()}
        while root not in best and (
            links := [
                (s, a, b)
                for (a, b), (_, s) in matches.items()
                if a in clocks and b not in clocks and s > _SHARED_DEVIATIONS
            ]
        ):
            _, a, b = max(links)
            clocks[b] = clocks[a].then(_line(tapes[a].onsets, tapes[b].onsets, matches[a, b][0]))
        best = max(best, clocks, key=len)
    return dict(sorted(best.items()))


def _correlate(first: Tensor, second: Tensor) -> Tensor:
    """Over the bands, at each lag of `second` from `1 − len(first)` on."""
    length = first.shape[-1] + second.shape[-1] - 1
    size = fft.next_fast_len(length, real=True)
    product = torch.fft.rfft(first.flip(-1), size) * torch.fft.rfft(second, size)
    return torch.fft.irfft(product.sum(0), size)[:length]


def _match(first: Tensor, second: Tensor) -> tuple[float, float]:
    """The frames by which `second` is late, and how many deviations that stands above chance."""
    # Chance grows with the onsets that face each other, which heavy tails make vary with the lag.
    energy = _correlate(*(x.square().mean(0, keepdim=True) + 0.1 for x in (first, second)))
    curve = _correlate(first, second) / energy.clamp(min=_LEAST_OVERLAP_S * ONSET_RATE).sqrt()
    place = float(peak(curve))
    others = curve[(torch.arange(len(curve)) - place).abs() > 10]
    return place + 1 - first.shape[-1], float(curve.max() / (others.std() + 1e-9))


def _line(first: Tensor, second: Tensor, lag: float) -> Clock:
    """The clock of `second` on that of `first`. Only a long overlap shows a drift in the onsets."""
    length, shift = _CHUNK_S * ONSET_RATE, round(lag)
    reach = 3 + round(MAX_DRIFT * min(first.shape[-1], second.shape[-1]))
    starts = range(
        max(reach - shift, 0),
        min(first.shape[-1], second.shape[-1] - shift - reach) - length,
        length,
    )
    if len(starts) < _LEAST_CHUNKS:
        return Clock(lag / ONSET_RATE)
    lags = []
    for start in starts:
        around = second[:, start + shift - reach : start + shift + length + reach]
        curve = _correlate(first[:, start : start + length], around)[
            length - 1 : length + 2 * reach
        ]
        lags.append(float(peak(curve)) - reach + shift)
    slope, intercept = siegelslopes(lags, np.array(starts) + length / 2)
    return (
        Clock(intercept / ONSET_RATE, slope) if abs(slope) < MAX_DRIFT else Clock(lag / ONSET_RATE)
    )


def fine_drift(times: Tensor, delays: Tensor) -> tuple[float, float]:
    """The slope of a pair's `delays` while a source rests, and its standard error.

    It is found between near frames. If sources keep their places for long, far frames sharpen it.
    """
    steps = times.diff()
    is_steady = (delays.diff().abs() < MAX_DRIFT * steps + 2 * _JITTER_S) & (steps < _PAUSE_S)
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
        for _ in range(3):
            weights = near / (1 + ((changes - drift * spans) / _JITTER_S).square()) ** 2
            drift = float((weights * spans * changes).sum() / (weights * spans.square()).sum())
        # Each frame is in several of the pairs, so they count only as many as there are frames.
        error = _JITTER_S / float(spans[near].square().mean() * is_inner.sum()) ** 0.5
    if len(spans) and (far := spans > max(float(spans.max()) / 2, _PAUSE_S)).any():
        lasting, share = _most_agreed(spans[far], changes[far], drift, 4 * error)
        if share > _LASTING_SHARE:
            return lasting, min(error, _JITTER_S / float(spans.max()))
    return drift, error


def _most_agreed(
    spans: Tensor, changes: Tensor, centre: float, reach: float
) -> tuple[float, float]:
    """The slope within `reach` of `centre` that most pairs of frames fit, and their share."""
    step = max(_JITTER_S / float(spans.max()) / 2, reach / 200)
    slopes = centre + torch.arange(-reach, reach + step, step, dtype=torch.float64)
    every = max(len(spans) // 20_000, 1)
    misfits = (changes[::every] - slopes[:, None] * spans[::every]) / (2 * _JITTER_S)
    shares = (-misfits.square() / 2).clamp(min=-30).exp().mean(-1)
    return float(slopes[shares.argmax()]), float(shares.max())
