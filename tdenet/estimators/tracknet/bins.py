"""The first part of TrackNet, which has no weights: what each time-frequency bin shows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.activity import FRAME, RATE
from tdenet.ops.spectra import Spectrum, frame_spectra, full_precision

WINDOW = 512
"""Spectra of 32 ms, which overlap by half. Those of 16 ms did no better in short runs."""
BINS = _HOP = WINDOW // 2
FEATURES = 10
MEANS = 6
"""The running sums: of the level and its difference, of the phase's two parts, and two weights."""

# 70 dB under the mean of its spectrum. An emptier bin's phase fades out, and is not whitened.
_FLOOR = 1e-7
_SILENCE = 1e-26  # A spectrum with less power is digital silence, and teaches the means nothing.
# The running means forget in 2 s: long enough to span a talker's pauses, and short enough that a
# fan which starts soon becomes background.
_FORGETTING = math.exp(-FRAME / RATE / 2.0)


class Bins(NamedTuple):
    """The spectra are `(batch, frames, spectra of a frame or 1, BINS)`."""

    features: Tensor
    """`(batch, FEATURES, spectra, BINS)`"""
    phase: Spectrum
    """The unit cross-phase."""
    last_phase: Spectrum
    """That of the spectrum before."""
    background: Spectrum
    """The running mean of the phase where the level is low."""
    age: Tensor
    """`(batch, frames, 1)`: how much sound the running means hold, from 0 to 1."""


@full_precision
def analyse(samples: Tensor, means: Tensor) -> tuple[Bins, Tensor]:
    """The bins of `(batch, 2, WINDOW + frames * FRAME)`, and the next `(batch, MEANS, BINS)`.

    The first spectrum is only the past of the second.
    """
    spectra = frame_spectra(samples, WINDOW, _HOP)
    power = spectra.power()
    mean_power = power[..., 2:].mean(-1, keepdim=True)  # An offset fills the first two bins.
    first, second = (power + (_FLOOR * mean_power + _SILENCE)).log().unbind(1)
    all_levels = (first + second) / 2
    all_phases = spectra.cross().scaled((-all_levels).exp())
    level, phase = _present(all_levels), all_phases.map(_present)
    last_level, last_phase = _past(all_levels), all_phases.map(_past)
    difference = _present(first - second)
    heard = _present(mean_power.amin(1) > _SILENCE).to(level.dtype)

    level_terms = [heard.expand_as(level), heard * level, heard * difference]
    level_sums = _running_sums(level_terms, means[:, :3])
    age = level_sums[:, :, :1]
    usual_level, usual_difference = (level_sums[:, :, 1:] / (age + 1e-9)).split(1, dim=2)
    excess = (level - usual_level).clamp(-12, 12)
    # The background shows where the level is under its usual value.
    quiet = heard * torch.sigmoid(-excess)
    phase_sums = _running_sums([quiet, *phase.scaled(quiet)], means[:, 3:])
    background = Spectrum(*(phase_sums[:, :, 1:] / (phase_sums[:, :, :1] + 0.01)).split(1, dim=2))

    # A pure delay turns the phase by the same step from each bin to the next.
    step = phase.times_conjugate(phase.map(lambda part: F.pad(part[..., :-1], (1, 0))))
    features = [
        (level - level.mean(-1, keepdim=True)) / 3,
        excess / 2,
        (level - last_level).clamp(-8, 8) / 2,
        (4 * (difference - usual_difference).abs() + 0.4).sqrt() - 2,
        phase.real,
        phase.real_product(last_phase),
        step.real,
        step.real_product(step.map(lambda part: part.roll(1, dims=2))),
        2 * phase.real_product(background),
        (3 * background.power().sqrt() - 1).expand_as(level),
    ]
    stacked = torch.stack(features, dim=1).flatten(2, 3)
    bins = Bins(stacked, phase, last_phase, background, age[:, :, 0, :1])
    return bins, torch.cat([level_sums[:, -1], phase_sums[:, -1]], dim=1)


def by_frame(values: Tensor) -> Tensor:
    """`(batch, spectra, ...)` as `(batch, frames, spectra of a frame, ...)`."""
    return values.unflatten(1, (-1, FRAME // _HOP))


def _present(values: Tensor) -> Tensor:
    return by_frame(values[:, 1:])


def _past(values: Tensor) -> Tensor:
    return by_frame(values[:, :-1])


def _running_sums(terms: list[Tensor], before: Tensor) -> Tensor:
    """`s ← λ s + (1 − λ) x` over the frames, for each term's mean in a frame.

    The result is `(batch, frames, terms, BINS)`, and `before` its last frame so far.
    """
    news = (1 - _FORGETTING) * torch.stack([term.mean(2) for term in terms], dim=2)
    stacked = torch.cat([before[:, None], news], dim=1)
    frames = torch.arange(stacked.shape[1], device=stacked.device)
    ages = frames[1:, None] - frames
    decay = (ages.clamp(min=0) * math.log(_FORGETTING)).exp() * (ages >= 0)
    return (decay @ stacked.flatten(2)).unflatten(-1, (len(terms), -1))
