"""Sinc filters: changing the rate, passing a band and shifting by fractions of a sample."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

_ZERO_CROSSINGS = 24
_CUTOFF = 0.96
_KAISER_BETA = 9.0


def rate_ratio(rate: float, new_rate: float) -> Fraction:
    """The ratio that `resample` applies: exact for the usual rates, else within 0.1 %."""
    return Fraction(float(new_rate) / float(rate)).limit_denominator(1000)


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
    result = phases.transpose(1, 2).flatten(1).narrow(1, 0, (length * up + down - 1) // down)
    return result.reshape(*wave.shape[:-1], -1)


def band_pass(wave: Tensor, rate: float, band: tuple[float, float]) -> Tensor:
    """Keep `band`, in hertz, of `(..., time)`, with no delay. The edges are 200 Hz wide."""
    reach = math.ceil(rate / 70)
    time = np.arange(-reach, reach + 1)
    low, high = (min(2 * edge / rate, 1) for edge in band)
    taps = high * np.sinc(high * time) - low * np.sinc(low * time)
    kernel = torch.as_tensor(taps * np.kaiser(len(time), _KAISER_BETA)).to(wave).view(1, 1, -1)
    return F.conv1d(wave.reshape(-1, 1, wave.shape[-1]), kernel, padding=reach).reshape(wave.shape)


def fractional_delay(wave: Tensor, samples: Tensor | float) -> Tensor:
    """Delay `(..., time)` by `samples`, which broadcasts over `(...)`. Zeros move in."""
    samples = torch.as_tensor(samples, dtype=wave.dtype, device=wave.device)
    length = wave.shape[-1]
    size = 1 << (length + math.ceil(samples.detach().abs().max()) + 64).bit_length()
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
    return torch.fft.irfft(torch.fft.rfft(wave, size) * torch.fft.rfft(taps, size), size)[
        ..., :length
    ]
