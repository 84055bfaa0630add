"""Generalized cross-correlation (Knapp and Carter, 1976) over short frames.

It runs in two steps, so that a long recording can be taken piece by piece: `sum_spectra` gives
sums that add up over pieces, and `weigh` turns them into the cross-spectrum that is transformed.
"""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import TdenetError
from tdenet.ops.curves import peak
from tdenet.ops.spectra import Spectrum, lag_curve, normalize, stft

Weighting = Literal["phat", "scot", "roth", "plain"]
Band = tuple[float, float]

OVERSAMPLE = 4
"""Lags a sample. On this grid, a parabola finds a clean peak to a few thousandths of a sample."""
EMPTY = 1e-4
"""Bins 40 dB under the mean hold leakage and rounding, which whitening would boost."""

# Speech is steady for about this long. A longer frame blurs onsets; a shorter one resolves fewer
# harmonics.
_FRAME_S = 0.032
# A frame is at least this many delays long, so the two channels' frames share three quarters.
_MIN_FRAME_DELAYS = 4
# A bin has half its weight at this many times the noise floor (6 dB). Lower whitens noise as well;
# higher leaves only the loudest bins, whose peak is broad.
_NOISE_MARGIN = 4.0
# A bin has half its weight where it has risen by this factor in two frames; a steady one, a third.
_ONSET_MARGIN = 2.0
# The power of the channels' balance, which halves the weight at a level difference of 6 dB.
_BALANCE_POWER = 3
# The maximum-likelihood weight is 1 / (1 − coherence). This factor on the coherence bounds it at
# 3.3, since a few frames may be coherent by chance.
_COHERENCE_BOOST = 0.7
# `polish` fades in from this height of the correlation, over this range. Below it, reverberation
# biases the exact peak more than it does a network.
_CLEAN_CORRELATION, _CLEAN_RANGE = 0.8, 0.05
# Newton's step holds only near the peak. This is a third of a sample at 16 kHz.
_MAX_POLISH_S = 2e-5
_TINY = 1e-12  # Keeps silence from dividing by zero.


def frame_size(rate: float, max_delay: float) -> int:
    """A power of two near 32 ms, or longer if the two channels' frames would share too little."""
    usual = round(math.log2(_FRAME_S * rate))
    needed = math.ceil(math.log2(_MIN_FRAME_DELAYS * max_delay * rate))
    return 1 << max(usual, needed)


def band_mask(bins: int, rate: float, band: Band | None, like: Tensor) -> Tensor:
    """1 for those of `bins` frequencies from 0 Hz up to half of `rate` that lie in `band`."""
    frequencies = torch.arange(bins, device=like.device) * (rate / 2 / bins)
    low, high = band or (0.0, rate)
    return ((frequencies >= low) & (frequencies <= high)).to(like.dtype)


def sum_spectra(
    spectra: Spectrum, mask: Tensor, beta: float = 0.0, *, selective: bool = False
) -> Tensor:
    """Sum `(..., 2, frames, bins)` over frames into `(..., 4, bins)`: Re, Im `X₁X₀*`, both powers.

    Each frame is first divided by `|X₁X₀*| ** beta`, except in bins that are all but empty.
    `selective` also favours the bins where the direct sound is likely to dominate.
    """
    cross, power = spectra.cross(), spectra.power()
    first, second = power.unbind(-3)
    magnitude = (first * second + _TINY**2).sqrt()
    count = mask.sum().clamp(min=1)

    def mean_in_band(values: Tensor) -> Tensor:
        return (values.mean(-2, keepdim=True) * mask).sum(-1, keepdim=True) / count

    floor = EMPTY * mean_in_band(magnitude)
    weight = mask
    if selective:
        # The geometric mean lies near the noise floor, since most bins hold noise alone.
        floor = floor.maximum(_NOISE_MARGIN * mean_in_band(magnitude.log()).exp())
        # At an onset the reflections have not arrived yet.
        padded = torch.cat([magnitude[..., :1, :]] * 2 + [magnitude], dim=-2)
        two_frames_ago = F.pad(padded, (0, 0, 0, -2))
        onset = magnitude / (magnitude + _ONSET_MARGIN * two_frames_ago)
        # Reflections make the levels of the two channels differ.
        balance = 2 * magnitude / (first + second + 2 * _TINY)
        weight = weight * onset * balance**_BALANCE_POWER
    if beta:
        weight = weight / (magnitude + floor if beta == 1 else (magnitude + floor) ** beta)
    return torch.stack([(weight * part).sum(-2) for part in (*cross, first, second)], dim=-2)


def weigh(sums: Tensor, weighting: Weighting) -> tuple[Spectrum, Tensor]:
    """The weighted cross-spectrum of `sum_spectra`, and each bin's share `(..., bins)` of it.

    The shares add up to 1, so the correlation lies within ±1.
    """
    real, imag, first, second = sums.unbind(-2)
    cross, magnitude = Spectrum(real, imag), (first * second + _TINY**2).sqrt()
    match weighting:
        case "phat":  # Already whitened; bins whose phase holds steady over frames count more.
            weight = 1 / (1 - _COHERENCE_BOOST * cross.power() / magnitude.square())
        case "scot":
            weight = 1 / (magnitude + EMPTY * magnitude.mean(-1, keepdim=True))
        case "roth":
            weight = 1 / (first + EMPTY * first.mean(-1, keepdim=True) + _TINY)
        case "plain":
            weight = torch.ones_like(magnitude)
        case _:
            raise TdenetError(f"the weighting is phat, scot, roth or plain, not {weighting!r}")
    weight = weight / (weight * magnitude).sum(-1, keepdim=True)
    return cross.scaled(weight), weight * magnitude


def gcc(
    pair: Tensor,
    rate: float,
    max_delay: float,
    *,
    weighting: Weighting = "phat",
    beta: float = 1.0,
    band: Band | None = None,
) -> tuple[Tensor, Tensor]:
    """Correlate `(..., 2, time)`. Return the lags `(n,)` in seconds, and the curve `(..., n)`.

    `beta` is the exponent of PHAT-β. A positive lag means that channel 1 is later.
    """
    pair = torch.as_tensor(pair)
    if pair.ndim < 2 or pair.shape[-2] != 2 or not max_delay > 0:
        raise TdenetError(f"gcc needs (..., 2, time) and max_delay > 0, got {tuple(pair.shape)}")
    if band and not band[0] < min(band[1], rate / 2):
        raise TdenetError(f"the band {band} holds no frequency below half of the rate")
    size, reach = frame_size(rate, max_delay), math.ceil(max_delay * rate * OVERSAMPLE)
    pair = pair if pair.dtype == torch.float64 else pair.float()
    spectra = stft(normalize(pair), size, size // 2)
    mask = band_mask(size // 2, rate, band, pair)
    sums = sum_spectra(spectra, mask, beta if weighting == "phat" else 0)
    cross, _ = weigh(sums, weighting)
    lags = torch.arange(-reach, reach + 1, device=pair.device).to(pair.dtype) / (OVERSAMPLE * rate)
    return lags, lag_curve(cross, reach, OVERSAMPLE)


def peak_delay(lags: Tensor, curve: Tensor) -> Tensor:
    """The lag `(...)` at which the result of `gcc` peaks, between its points; NaN for silence."""
    zero = len(lags) // 2
    step = lags[zero + 1]
    delay = (peak(curve) - zero) * step
    return torch.where(curve.abs().amax(-1) > 0, delay, torch.nan)


def polish(delay: Tensor, cross: Spectrum, rate: float) -> Tensor:
    """Move `delay` `(batch,)` to the top of the correlation, where that is very near 1.

    `cross` is whitened and normalised. For so clean a sound, Newton's method on the exact curve
    is more precise than any network. For all others the delay stays as it is.
    """
    bins = cross.real.shape[-1]
    omega = torch.arange(bins, device=delay.device).to(delay.dtype) * (math.pi / bins)
    angle = omega * (delay * rate)[:, None]
    aligned = cross.times_conjugate(Spectrum(angle.cos(), -angle.sin()))
    curvature = (aligned.real * omega.square()).sum(-1).clamp(min=_TINY)
    step = -(aligned.imag * omega).sum(-1) / curvature / rate
    share = ((aligned.real.sum(-1) - _CLEAN_CORRELATION) / _CLEAN_RANGE).clamp(0.0, 1.0)
    return delay + share * step.clamp(-_MAX_POLISH_S, _MAX_POLISH_S)


def all_pair_spectra(
    audio: Tensor, rate: float, max_delay: float, band: Band | None = None
) -> tuple[Spectrum, float]:
    """Whitened `XⱼXᵢ*` of `(channels, time)` as `(i, j, bins)`, summed over its onsets.

    All channels share one weight, so this is a matrix product, far cheaper than `sum_spectra` for
    each pair. The number is the deviation of the correlation of unrelated channels.
    """
    size = frame_size(rate, max_delay)
    spectra = stft(normalize(audio), size, size // 2)
    powers = spectra.power()
    power, mask = powers.mean(0), band_mask(size // 2, rate, band, audio)
    floor = EMPTY * (power * mask).sum(-1).mean() / mask.sum() + _TINY
    before = torch.cat([power[:1], power[:-1]])
    weight = mask * (power / (power + _ONSET_MARGIN * before + floor)).square()
    phases = (torch.complex(*spectra) * (weight / (powers + _TINY)).sqrt()).permute(2, 0, 1)
    cross = (phases.conj() @ phases.mT).permute(1, 2, 0)
    return Spectrum(cross.real, cross.imag), float(weight.square().sum().sqrt())
