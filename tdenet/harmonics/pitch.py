"""The pitch of one voice: candidates in each frame, and the best path through them."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.harmonics.base import FRAME, HOP, RATE, phasor
from tdenet.harmonics.grouping import HARMONICS

# The tuned constants were chosen by joint recall less false sources, on simulated voices.

_WINDOW = 320  # 40 ms. Longer blurs glides, and shorter holds too little of a low voice.
_OVERSAMPLE = 2  # Lags a sample. A parabola misses the height of a peak that is sharper than them.
_CANDIDATES = 6  # In a frame: a period, its multiples and a rival's. The path costs their square.
# A frame is as likely voiced as not at this periodicity. Lower reports more of the breathy and
# creaky frames, whose pitch is unclear.
_VOICED_PERIODICITY = 0.7
_RIVAL_COST = 0.05  # It needs this much more while another voice may sound, and leak into it.
# Under the first of these, against the voice's average, each decibel costs the second. What is
# faint is mostly the room's echo or another talker.
_FAINT_DB, _FAINT_COST = -5.0, 0.03
# Every multiple of a period is one too, so a candidate costs this for each octave under the best.
_OCTAVE_COST = 0.03
# The path pays for each octave that it moves by, and for each start and end of voicing.
_JUMP_COST, _VOICING_COST = 0.8, 0.08
# A voice is only the leak of another if it has its pitch to within the first share, and under the
# second share of its power. More loses one of two voices that cross, or that sing in unison.
_SAME_PITCH, _LEAK_SHARE = 0.03, 0.35


def pitch_contours(voices: Tensor, is_present: Tensor, f0_range: tuple[float, float]) -> Tensor:
    """The f0 `(voices, frames)` of `(voices, time)` at 8 kHz, and NaN where they are unvoiced.

    A voice can sound only in the frames in which it `is_present`.
    """
    frames, taper = _frames(voices / voices.abs().amax().clamp(min=1e-30))
    f0, periodicity = _candidates(_periodicity(frames, taper), f0_range)
    power = (frames * taper).square().sum(-1) * is_present
    average = power.sum(-1, keepdim=True) / is_present.sum(-1, keepdim=True)
    faintness_db = (_FAINT_DB - 10 * (power / average).log10()).clamp(min=0)
    best = f0.gather(-1, periodicity.argmax(-1, keepdim=True))
    has_rival = is_present.sum(0) > 1
    needed = _VOICED_PERIODICITY + _FAINT_COST * faintness_db + _RIVAL_COST * has_rival
    gains = periodicity - needed[..., None] + _OCTAVE_COST * (f0 / best).log2()
    gains = gains.where(gains.isfinite(), -torch.inf)
    f0 = torch.from_numpy(_best_paths(f0.cpu().numpy(), gains.cpu().numpy())).to(f0)
    is_same = (f0[:, None] / f0).log().abs() < _SAME_PITCH
    is_leak = (is_same & (power[:, None] < _LEAK_SHARE * power)).any(1)
    return f0.masked_fill(is_leak, torch.nan)


def harmonic_amplitudes(voices: Tensor, f0: Tensor, top_hz: float) -> Tensor:
    """`(voices, frames, harmonics)` at the multiples of `f0`, and 0 from `top_hz` up."""
    frames, taper = _frames(voices)
    is_voiced = f0.isfinite()
    frequencies = f0[is_voiced][:, None] * torch.arange(1, HARMONICS + 1, device=f0.device)
    time = torch.arange(_WINDOW, device=f0.device) / RATE
    waves = phasor(2 * math.pi * frequencies[..., None] * time)
    sums = (waves * (frames[is_voiced] * taper)[:, None]).sum(-1)
    amplitudes = f0.new_zeros(*f0.shape, HARMONICS)
    amplitudes[is_voiced] = 2 * sums.abs() / taper.sum() * (frequencies < top_hz)
    return amplitudes


def _frames(voices: Tensor) -> tuple[Tensor, Tensor]:
    """Windows `(voices, frames, time)` around the centres of the frames, and their taper."""
    overhang = (_WINDOW - FRAME) // 2
    taper = torch.hann_window(_WINDOW, device=voices.device)
    return F.pad(voices, (overhang, overhang)).unfold(-1, _WINDOW, HOP), taper


def _periodicity(frames: Tensor, taper: Tensor) -> Tensor:
    """`(..., lags)`: `2 Σ x x' / Σ (x² + x'²)` under the taper, where x' is x a lag later.

    It is 1 at a period, whatever the level.
    """

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        size = 2 * _WINDOW
        cross = torch.fft.rfft(first, size) * torch.fft.rfft(second, size).conj()
        return torch.fft.irfft(cross.real, size * _OVERSAMPLE)  # The mean of both signs of a lag.

    tapered = frames * taper
    return correlation(tapered, tapered) / correlation(tapered * frames, taper).clamp(min=1e-12)


def _candidates(curves: Tensor, f0_range: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The f0 and the height `(..., candidates)` of the best peaks. A missing one has −∞."""
    lag_rate = RATE * _OVERSAMPLE
    first, last = math.floor(lag_rate / f0_range[1]), math.ceil(lag_rate / f0_range[0])
    before, top, after = (curves[..., first + k : last + k + 1] for k in (-1, 0, 1))
    is_peak = (top > before) & (top >= after)
    shift = (0.5 * (after - before) / (2 * top - before - after)).where(is_peak, 0)
    heights = (top + 0.25 * (after - before) * shift).where(is_peak, -torch.inf)
    f0 = lag_rate / (torch.arange(first, last + 1, device=curves.device) + shift)
    best = (heights + _OCTAVE_COST * f0.log2()).topk(min(_CANDIDATES, f0.shape[-1])).indices
    return f0.gather(-1, best), heights.gather(-1, best)


def _best_paths(f0: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Viterbi's path `(voices, frames)` through `(voices, frames, candidates)`, or through none."""
    unvoiced = (0, 0), (0, 0), (1, 0)
    f0, gains = np.pad(f0, unvoiced, constant_values=np.nan), np.pad(gains, unvoiced)
    octaves = np.log2(f0)
    costs = _JUMP_COST * np.abs(octaves[:, 1:, :, None] - octaves[:, :-1, None])
    costs[..., 0, :] = costs[..., 0] = _VOICING_COST
    costs[..., 0, 0] = 0
    totals, origins = gains[:, 0], []
    for frame in range(1, f0.shape[1]):
        arrivals = totals[:, None] - costs[:, frame - 1]
        origins.append(arrivals.argmax(-1))
        totals = arrivals.max(-1) + gains[:, frame]
    path, voices = [totals.argmax(-1)], np.arange(len(f0))
    for origin in reversed(origins):
        path.append(origin[voices, path[-1]])
    return np.take_along_axis(f0, np.stack(path[::-1], 1)[..., None], -1)[..., 0]
