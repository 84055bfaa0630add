"""What a plain look at the two channels says, whichever estimator is used.

The cues find wiring faults, and tell the calibration how hard a clip is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.ops.correlation import EMPTY, band_mask, frame_size
from tdenet.ops.curves import sample
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.scores import Search

_OVERSAMPLE = 2
_SAME = 1e-9  # Channels whose difference is 90 dB down are one channel.
# A trough or a distant peak must beat the best peak by a ratio, and by deviations of chance.
_INVERTED_RATIO, _INVERTED_MARGIN = 1.4, 3.0
_OUTSIDE_RATIO, _OUTSIDE_MARGIN = 1.5, 5.0
_TONE_BINS = 2.7  # The window spreads a pure tone over 2 bins.
_RIVAL_HEIGHT, _RIVAL_DISTANCE_S = 0.6, 1.5e-4
_TINY = 1e-12


def is_heard(pairs: Tensor) -> Tensor:
    """Whether both channels of each of the normalised `(batch, 2, time)` hold sound."""
    return pairs.abs().amax(-1).amin(-1) > 0.5


def gather_cues(pairs: Tensor, search: Search) -> Evidence:
    """Sums over normalised `(batch, 2, time)` that add up over the pieces of a recording."""
    size = frame_size(search.rate, search.max_delay)
    spectra = stft(pairs, size, size // 2)
    cross, (left, right) = spectra.cross(), spectra.power().unbind(1)
    magnitude, mask = (left * right).sqrt(), band_mask(size // 2, search.rate, search.band, pairs)
    plain = torch.stack([part.sum(1) for part in (*cross, magnitude, left, right)], dim=1) * mask
    floor = EMPTY * plain[:, 2:3].mean(-1, keepdim=True) / magnitude.shape[1] + _TINY
    weight = 1 / (magnitude + floor)
    whitened = torch.stack([(weight * part).sum(1) for part in (*cross, magnitude)], dim=1) * mask

    first, second = pairs.unbind(1)
    heard = is_heard(pairs).to(pairs.dtype)
    difference = (first - second).square().mean(-1).minimum((first + second).square().mean(-1))
    seconds = heard * pairs.shape[-1] / search.rate
    return whitened, plain, heard * magnitude.shape[1], seconds, difference


class _Correlation(NamedTuple):
    """A cross-spectrum whose curve lies within ±1, and how many bins count in it."""

    cross: Spectrum
    bins: Tensor

    @classmethod
    def of(cls, sums: Tensor) -> "_Correlation":
        shares = sums[:, :3] / sums[:, 2:3].sum(-1, keepdim=True).clamp(min=_TINY)
        return cls(
            Spectrum(shares[:, 0], shares[:, 1]), 1 / shares[:, 2].square().sum(-1).clamp(min=1e-7)
        )

    def coherence(self) -> Tensor:
        """The height of the curve if all bins agreed on one delay."""
        return self.cross.power().sqrt().sum(-1)


class Cues:
    """A reading of `gather_cues`. `inverted` sets the polarity, if it is known from elsewhere."""

    def __init__(self, sums: Evidence, search: Search, inverted: Tensor | None = None) -> None:
        whitened, self._plain_sums, frames, self._seconds, difference = sums
        self._search, self._step = search, 1 / (_OVERSAMPLE * search.rate)
        self._whitened, self._plain = _Correlation.of(whitened), _Correlation.of(self._plain_sums)
        self._chance = (2 * self._whitened.bins * frames.clamp(min=1)).rsqrt()
        inner = search.reach(self._step)
        reach = max(whitened.shape[-1] * _OVERSAMPLE // 2, inner + 1)
        curve = lag_curve(self._whitened.cross, reach, _OVERSAMPLE)

        self.heard = frames > 0
        self.identical = self.heard & (difference < _SAME)
        if inverted is None:
            inverted = self._beats(
                -curve.amin(-1), curve.amax(-1), _INVERTED_RATIO, _INVERTED_MARGIN
            )
        self.inverted: Tensor = inverted
        self._sign = 1 - 2 * inverted[:, None].to(curve.dtype)
        self._wide = curve * self._sign
        self._curve = self._wide[:, reach - inner : reach + inner + 1]

    def _beats(self, height: Tensor, other: Tensor, ratio: float, margin: float) -> Tensor:
        return (height > ratio * other) & (height - other > margin * self._chance)

    def cross(self) -> Spectrum:
        """The whitened cross-spectrum, with the polarity put right."""
        return self._whitened.cross.scaled(self._sign)

    def outside(self) -> Tensor:
        """The delay in seconds of a clearly stronger peak beyond the search, or else 0."""
        top, best = self._wide.max(-1)
        is_stronger = self._beats(top, self._curve.amax(-1), _OUTSIDE_RATIO, _OUTSIDE_MARGIN)
        return is_stronger * (best - self._wide.shape[-1] // 2) * self._step

    def share_above(self, frequency: float) -> Tensor:
        """The share of the power that lies above `frequency`."""
        power, rate = self._plain_sums[:, 2], self._search.rate
        above = band_mask(power.shape[-1], rate, (frequency, rate), power)
        return (power * above).sum(-1) / power.sum(-1)

    def ceiling(self) -> Tensor:
        """The most confidence that is possible: for a tone, one over the peaks that fit."""
        high = (self._curve > _RIVAL_HEIGHT * self._curve.amax(-1, keepdim=True)).to(self._curve)
        peaks = (high[:, 0] + (high[:, 1:] - high[:, :-1]).relu().sum(-1)).clamp(min=1.0)
        return torch.where(self._plain.bins < _TONE_BINS, 1 / peaks, 1.0)

    def features(self, delay: Tensor) -> list[Tensor]:
        """Bounded measures `(batch,)` of how well the audio supports `delay`."""
        reach = self._curve.shape[-1] // 2
        position = delay[:, None] / self._step + reach
        distance = (torch.arange(2 * reach + 1, device=delay.device) - position).abs() * self._step
        plain_curve = lag_curve(self._plain.cross, reach, _OVERSAMPLE) * self._sign
        here, plain_here = (sample(curve, position)[:, 0] for curve in (self._curve, plain_curve))
        top, plain_top = self._wide.amax(-1).clamp(min=_TINY), plain_curve.amax(-1)
        rival = (self._curve * (distance > _RIVAL_DISTANCE_S)).amax(-1)
        _, _, magnitude, left, right = self._plain_sums.sum(-1).unbind(1)
        coherence = self._plain.coherence().clamp(min=_TINY)
        kilohertz = self._search.rate / 2000 / self._plain_sums.shape[-1]
        shortfalls = [
            1 - coherence,  # Noise.
            1 - plain_here / coherence,  # Reflections, which turn the phase of loud bins.
            1 - 2 * magnitude / (left + right + _TINY),  # Both, which unbalance the levels.
            plain_top - plain_here,  # A louder source elsewhere.
        ]
        return [
            (self._seconds / 0.2).clamp(0.1, 20.0).log() / 2,
            (delay.abs() / 1e-3).clamp(max=2.0),
            2 * here,
            2 * self._whitened.coherence() - 1,
            (top / self._chance).clamp(1.0, 200.0).log() - 1.5,
            3 * (here / top).clamp(0.0, 1.0) - 2,
            3 * (rival / top).clamp(0.0, 1.0) - 1.5,
            (self._whitened.bins * kilohertz).clamp(0.05, 8.0).log() - 1,
            (self._plain.bins * kilohertz).clamp(0.05, 8.0).log() + 1,
            *((value.clamp(0.0, 1.0) + 0.003).log() / 1.5 + 2 for value in shortfalls),
        ]
