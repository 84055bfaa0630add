"""Sinc filters: changing the rate, passing a band and shifting by fractions of a sample."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

# Of the sinc, on each side. More make the filter's edge steeper, at a linear cost.
_ZERO_CROSSINGS = 24
# As a share of the lower Nyquist frequency. Higher keeps more treble, and lets more of it alias.
_CUTOFF = 0.96
# By Kaiser's formula, this window puts the stop band 90 dB down.
_KAISER_BETA = 9.0
# The bank has a filter for each phase, so the ratio's terms are bounded. 44.1 to 16 kHz needs 441.
_MAX_DENOMINATOR = 1000
# With that window, a band pass that reaches 1/70 s to each side has edges 200 Hz wide.
_BAND_PASS_REACHES_A_SECOND = 70
# Samples of padding in which the tail of a fractional delay fades before it wraps round.
_WRAP_MARGIN = 64


def rate_ratio(rate: float, new_rate: float) -> Fraction:
    """The ratio that `resample` applies: exact for the usual rates, else within 0.1 %."""
    return Fraction(float(new_rate) / float(rate)).limit_denominator(_MAX_DENOMINATOR)


@lru_cache(maxsize=16)
def _polyphase_bank(up: int, down: int) -> tuple[np.ndarray, int]:
    """Kaiser-windowed sinc filters `(up, 1, taps)`, and how far they reach into the past."""
    cutoff = _CUTOFF * min(1, up / down)
    reach = math.ceil(_ZERO_CROSSINGS / cutoff)
    time = np.arange(-reach, reach + down) - np.arange(up)[:, None] * down / up
    inside = np.clip(1 - (time / reach) ** 2, 0, None)
    window = np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA) * (inside > 0)
    return (cutoff * np.sinc(cutoff * time) * window)[:, None].astype(np.float32), reach


def resample(wave: Tensor, rate: float, new_rate: float) -> Tensor:
    """Resample `(..., time)` by `rate_ratio(rate, new_rate)`, with no delay."""
    up, down = rate_ratio(rate, new_rate).as_integer_ratio()
    if up == down:
        return wave
    bank, reach = _polyphase_bank(up, down)
    length = wave.shape[-1]
    padded = F.pad(wave.reshape(-1, 1, length), (reach, reach + down))
    phases = F.conv1d(padded, torch.as_tensor(bank).to(wave), stride=down)
    new_length = (length * up + down - 1) // down
    result = phases.transpose(1, 2).flatten(1).narrow(1, 0, new_length)
    return result.reshape(*wave.shape[:-1], -1)


def band_pass(wave: Tensor, rate: float, band: tuple[float, float]) -> Tensor:
    """Keep `band`, in hertz, of `(..., time)`, with no delay. The edges are 200 Hz wide."""
    reach = math.ceil(rate / _BAND_PASS_REACHES_A_SECOND)
    time = np.arange(-reach, reach + 1)
    low, high = (min(2 * edge / rate, 1) for edge in band)
    taps = high * np.sinc(high * time) - low * np.sinc(low * time)
    kernel = torch.as_tensor(taps * np.kaiser(len(time), _KAISER_BETA)).to(wave).view(1, 1, -1)
    # With its own padding, conv1d on a CPU takes many times as long for 16 s of sound.
    padded = F.pad(wave.reshape(-1, 1, wave.shape[-1]), (reach, reach))
    return F.conv1d(padded, kernel).reshape(wave.shape)


def fractional_delay(wave: Tensor, samples: Tensor | float) -> Tensor:
    """Delay `(..., time)` by `samples`, which broadcasts over `(...)`. Zeros move in."""
    samples = torch.as_tensor(samples, dtype=wave.dtype, device=wave.device)
    length = wave.shape[-1]
    longest = math.ceil(samples.detach().abs().max())
    size = 1 << (length + longest + _WRAP_MARGIN).bit_length()
    omega = 2 * math.pi * torch.fft.rfftfreq(size, dtype=wave.dtype, device=wave.device)
    spectrum = torch.fft.rfft(wave, size) * torch.exp(-1j * omega * samples[..., None])
    return torch.fft.irfft(spectrum, size)[..., :length]


def advance_second(pairs: Tensor, samples: Tensor) -> Tensor:
    """Move channel 1 earlier by `samples` `(batch, 1)`, and silence what then has no partner."""
    first, second = pairs.unbind(1)
    source = torch.arange(pairs.shape[-1], device=pairs.device) + samples
    inside = source.clamp(0, pairs.shape[-1] - 1)
    return torch.stack([first, second.gather(-1, inside)], dim=1) * (source == inside)[:, None]


def convolve(wave: Tensor, taps: Tensor) -> Tensor:
    """The whole convolution `(..., time + taps − 1)` of shapes that broadcast, by FFT."""
    from scipy.fft import next_fast_len  # SciPy is slow to import.

    length = wave.shape[-1] + taps.shape[-1] - 1
    size = next_fast_len(length, real=True)
    product = torch.fft.rfft(wave, size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(product, size)[..., :length]
