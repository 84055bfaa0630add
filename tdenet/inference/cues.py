"""What a plain look at the two channels says, whichever estimator is used.

The cues find wiring faults, and tell the calibration how hard a clip is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.ops.correlation import band_mask, frame_size, sum_spectra, weigh
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.scores import Search

_OVERSAMPLE = 2
_SAME = 1e-9  # Channels whose difference is 90 dB down are one channel.
# A trough must beat the best peak by this ratio, and by this many deviations of chance.
_INVERTED_RATIO, _INVERTED_MARGIN = 1.4, 3.0
_OUTSIDE_RATIO, _OUTSIDE_MARGIN = 1.5, 5.0


class Cues(NamedTuple):
    """Each is `(batch,)`, unless it says otherwise."""

    heard: Tensor
    """Whether both channels held sound."""
    identical: Tensor
    inverted: Tensor
    outside: Tensor
    """The delay in seconds of a clearly stronger peak beyond the search, or else 0."""
    features: Tensor
    """`(batch, 6)`: bounded measures of length, coherence and bandwidth."""
    spectrum: Tensor
    """`(batch, bins)`: the share of the power at each frequency up to half of the rate."""
    cross: Spectrum
    """`(batch, bins)`: the whitened cross-spectrum, with the polarity put right."""


def gather_cues(pairs: Tensor, search: Search) -> Evidence:
    """Sums over normalised `(batch, 2, time)` that add up over the pieces of a recording."""
    size = frame_size(search.rate, search.max_delay)
    spectra = stft(pairs, size, size // 2)
    mask = band_mask(size // 2, search.rate, search.band, pairs)
    first, second = pairs.unbind(1)
    heard = (pairs.abs().amax(-1).amin(-1) > 0.5).to(pairs.dtype)
    difference = 2 * (first - second).square().mean(-1).minimum((first + second).square().mean(-1))
    return (
        sum_spectra(spectra, mask, beta=1.0),
        spectra.power().sum((1, 2)) * mask,
        heard * spectra.real.shape[-2],
        heard * pairs.shape[-1] / search.rate,
        difference,
    )


def read_cues(sums: Evidence, search: Search, inverted: Tensor | None = None) -> Cues:
    """Interpret `gather_cues`. `inverted` sets the polarity, if it is known from elsewhere."""
    whitened, power, frames, seconds, difference = sums
    cross, shares = weigh(whitened, "phat")
    step = 1 / (_OVERSAMPLE * search.rate)
    inner = search.reach(step)
    reach = max(whitened.shape[-1] * _OVERSAMPLE // 2, inner + 1)
    curve = lag_curve(cross, reach, _OVERSAMPLE)
    bins = 1 / shares.square().sum(-1)
    chance = (2 * bins * frames.clamp(min=1)).rsqrt()

    if inverted is None:
        top, trough = curve.amax(-1), -curve.amin(-1)
        inverted = (trough > _INVERTED_RATIO * top) & (trough - top > _INVERTED_MARGIN * chance)
    sign = 1 - 2 * inverted[:, None].to(curve.dtype)
    curve, cross = curve * sign, cross.scaled(sign)
    top, best = curve.max(-1)
    inside = curve[:, reach - inner : reach + inner + 1].amax(-1)
    is_outside = (top > _OUTSIDE_RATIO * inside) & (top - inside > _OUTSIDE_MARGIN * chance)

    spectrum = power / power.sum(-1, keepdim=True).clamp(min=1e-20)
    kilohertz = search.rate / 2000 / whitened.shape[-1]
    features = [
        (seconds / 0.2).clamp(0.1, 20.0).log() / 2,
        2 * inside,
        (inside / chance).clamp(1, 200).log() - 1.5,
        3 * (inside / top.clamp(min=1e-6)).clamp(0, 1) - 2,
        (bins * kilohertz).clamp(0.05, 8.0).log(),
        (kilohertz / spectrum.square().sum(-1).clamp(min=1e-6)).clamp(0.05, 8.0).log() + 1,
    ]
    heard = frames > 0
    outside = is_outside * (best - reach) * step
    identical = heard & (difference < _SAME)
    return Cues(heard, identical, inverted, outside, torch.stack(features, -1), spectrum, cross)
