"""TrackNet: a causal network that gives one pair an activity for each lag, frame after frame.

1. Features of each time-frequency bin go through a recurrent network over time, which all patches
   of bins share. It gives weight maps, and how much diffuse and steady sound to take off the phase.
2. Each map weights the cross-phase into a correlation curve, so the phase stays analytic.
3. A convolutional GRU over the curves remembers where sources were, and follows them as they move.

All that it remembers is one state vector for each pair, which starts as zeros.
"""

import math
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.activity import FRAME, LAG_STEP, LAGS, RATE, SPAN
from tdenet.estimators.base import Evidence
from tdenet.estimators.lag_memory import LagMemory
from tdenet.estimators.layers import OUTPUT_INIT_SCALE
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import sample_cubic
from tdenet.ops.spectra import Spectrum, frame_spectra, full_precision
from tdenet.settings import Settings

# The weights were trained with every number in this file, so to change one is to train again. Those
# inside the formulas only bring a feature to about zero mean and unit size, or keep it finite.

# Spectra of 32 ms that overlap by half. Those of 16 ms did no better in short runs.
_WINDOW = 512
_BINS = _HOP = _WINDOW // 2
_PATCH = 8  # Bins that share one step of the recurrent network. Fewer would cost more steps.
# 70 dB under the mean of its spectrum. An emptier bin's phase fades out, and is not whitened.
_FLOOR = 1e-7
_SILENCE = 1e-26  # A frame with less power is digital silence, and teaches the means nothing.
# The running means forget in 2 s: long enough to span a talker's pauses, and short enough that a
# fan which starts soon becomes background.
_FORGETTING = math.exp(-FRAME / RATE / 2.0)
_MEANS = 6  # The level, the level difference, the background's phase, and two sums of weights.
_BIN_FEATURES, _PAIR_FEATURES = 10, 4
_SUBTRACTIONS = 3  # Of diffuse sound, of the background, and of the spectrum before.
_MIN_SPAN_S = 5e-5  # That of the closest pairs in training.


class _State(NamedTuple):
    """Each is `(batch, n)`."""

    samples: Tensor
    means: Tensor
    hidden: Tensor
    cell: Tensor
    lags: Tensor


class TrackNet(LearnedEstimator, kind="tracknet"):
    """The default estimator of `track_sources`. `step` is its own interface."""

    class Options(Settings):
        channels: int = Field(default=32, gt=0, le=1024)
        maps: int = Field(default=4, gt=0, le=64)
        lag_channels: int = Field(default=32, gt=0, le=1024)

    reach = 48 * LearnedEstimator.oversample  # The delays of a 1 m pair.
    polish = True

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        channels, maps, patches = self.options.channels, self.options.maps, _BINS // _PATCH
        self.stem = nn.Linear(_BIN_FEATURES * _PATCH, channels, bias=False)
        self.position = nn.Parameter(torch.zeros(patches, 1, channels))
        self.geometry = nn.Linear(_PAIR_FEATURES, channels)
        self.context = nn.Linear(channels, channels)
        self.recurrent = nn.LSTM(channels, channels, batch_first=True)
        self.weights = nn.Linear(2 * channels, maps * _PATCH + _SUBTRACTIONS)
        self.sharpness = nn.Parameter(torch.zeros(maps, 1))
        self.lags = LagMemory(2 * maps + 1, channels + 3, self.options.lag_channels)
        with torch.no_grad():
            self.weights.weight *= OUTPUT_INIT_SCALE
        recurrent_size = patches * channels
        self._sizes = 2 * _WINDOW, _MEANS * _BINS, recurrent_size, recurrent_size
        self._sizes += (self.lags.state_size,)

    @property
    def state_size(self) -> int:
        return sum(self._sizes)

    def step(
        self, pairs: Tensor, max_delays: Tensor, state: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The logits `(batch, frames, 2, LAGS)` of the activity, and the state after them.

        Args:
            pairs: `(batch, 2, frames * FRAME)` at `RATE`, at any level.
            max_delays: `(batch,)`: each pair's longest delay in seconds.
            state: `(batch, state_size)`, from the frames before.
        """
        state = pairs.new_zeros(len(pairs), self.state_size) if state is None else state
        before = _State(*state.split(self._sizes, dim=-1))
        samples = torch.cat([before.samples.view(-1, 2, _WINDOW), pairs], dim=-1)
        spans = max_delays.clamp(min=_MIN_SPAN_S)[:, None] * RATE
        # The phase by which each bin turns over the longest delay.
        turns = spans * (2 * math.pi / _WINDOW * torch.arange(_BINS, device=pairs.device))
        bins, means = self._analyse(samples, before.means.view(-1, _MEANS, _BINS))

        patches, hidden, cell = self._over_time(bins.features, turns, spans, before)
        curves = self._curves(self.weights(patches), bins, turns)
        summary = _by_frame(patches[..., -self.options.channels :].mean(1)).mean(2)
        size = (spans / 8).log()[:, None].expand(-1, summary.shape[1], -1)
        context = torch.cat([summary, bins.age, size, size.abs()], dim=-1)
        logits, lags = self.lags(curves, context, before.lags)
        after = _State(samples[..., -_WINDOW:], means, hidden, cell, lags)
        return logits, torch.cat([part.reshape(len(pairs), -1).float() for part in after], dim=-1)

    @full_precision
    def _analyse(self, samples: Tensor, means: Tensor) -> tuple["_Bins", Tensor]:
        """What needs no weights. The first spectrum is only the past of the second."""
        spectra = frame_spectra(samples, _WINDOW, _HOP)
        power = spectra.power()
        mean_power = power[..., 2:].mean(-1, keepdim=True)  # An offset fills the first two bins.
        first, second = (power + (_FLOOR * mean_power + _SILENCE)).log().unbind(1)
        all_levels = (first + second) / 2
        all_phases = spectra.cross().scaled((-all_levels).exp())
        level, phase = _by_frame(all_levels[:, 1:]), all_phases.map(_present)
        last_phase = all_phases.map(lambda part: _by_frame(part[:, :-1]))
        onset = level - _by_frame(all_levels[:, :-1])
        difference = _present(first - second)
        heard = _present(mean_power.amin(1) > _SILENCE).to(level.dtype)

        heard_share = heard.mean(2).expand(-1, -1, _BINS)
        level_terms = [heard_share, (heard * level).mean(2), (heard * difference).mean(2)]
        level_sums = _running_sums(level_terms, means[:, :3])
        age = level_sums[:, :, :1]
        usual_level, usual_difference = (level_sums[:, :, 1:] / (age + 1e-9)).split(1, dim=2)
        excess = (level - usual_level).clamp(-12, 12)
        # The background shows where the level is under its usual value.
        quiet = heard * torch.sigmoid(-excess)
        phase_terms = [quiet.mean(2), *phase.map(lambda part: (quiet * part).mean(2))]
        phase_sums = _running_sums(phase_terms, means[:, 3:])
        background = Spectrum(*(phase_sums[:, :, 1:] / (phase_sums[:, :, :1] + 0.01)).split(1, 2))

        last_bin = phase.map(lambda part: F.pad(part[..., :-1], (1, 0)))
        step = phase.times_conjugate(last_bin)
        features = [
            (level - level.mean(-1, keepdim=True)) / 3,
            excess / 2,
            onset.clamp(-8, 8) / 2,
            (4 * (difference - usual_difference).abs() + 0.4).sqrt() - 2,
            phase.real,
            phase.real_product(last_phase),
            step.real,
            step.real_product(step.map(lambda part: part.roll(1, dims=2))),
            2 * phase.real_product(background),
            (3 * background.power().sqrt() - 1).expand_as(level),
        ]
        bins = _Bins(features, phase, last_phase, background, age[:, :, 0, :1])
        return bins, torch.cat([level_sums[:, -1], phase_sums[:, -1]], dim=1)

    def _over_time(
        self, features: list[Tensor], turns: Tensor, spans: Tensor, before: _State
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each patch before and after the LSTM, `(batch, patches, spectra, 2 * channels)`."""
        by_patch = [
            part.flatten(1, 2).unflatten(-1, (-1, _PATCH)).transpose(1, 2) for part in features
        ]
        centres = turns[:, _PATCH // 2 :: _PATCH]
        size = (spans / 8).log().expand_as(centres)
        pair = [_diffuse_coherence(centres), (centres / 4).tanh(), size, size.abs()]
        offset = self.position + self.geometry(torch.stack(pair, dim=-1))[:, :, None]
        x = self.stem(torch.cat(by_patch, dim=-1))
        x = F.relu(x + offset.to(x.dtype))
        x = x + self.context(x.mean(1, keepdim=True))
        start = [part.reshape(1, -1, x.shape[-1]).to(x.dtype) for part in before[2:4]]
        remembered, (hidden, cell) = self.recurrent(x.flatten(0, 1), tuple(start))
        return torch.cat([x, remembered.view_as(x)], dim=-1), hidden, cell

    def _curves(self, outputs: Tensor, bins: "_Bins", turns: Tensor) -> Tensor:
        """`(batch, frames, curves, 2 * LAGS − 1)`, at twice the density of the lags."""
        maps, shares = outputs.split([outputs.shape[-1] - _SUBTRACTIONS, _SUBTRACTIONS], dim=-1)
        # From (batch, patches, spectra, maps * bins of a patch) to (batch, spectra, maps, bins).
        weights = maps.sigmoid().unflatten(-1, (-1, _PATCH)).permute(0, 2, 3, 1, 4).flatten(-2)
        by_patch = _by_frame(shares.float().transpose(1, 2))[..., None, :] / 2
        diffuse_share, background_share, last_share = by_patch.unbind(-1)

        def patched(values: Tensor) -> Tensor:
            return values.unflatten(-1, (-1, _PATCH))

        def cleaned(phase: Tensor, background: Tensor, last_phase: Tensor) -> Tensor:
            rest = torch.addcmul(patched(phase), background_share, patched(background))
            return torch.addcmul(rest, last_share, patched(last_phase))

        real, imag = map(cleaned, bins.phase, bins.background, bins.last_phase)
        real = torch.addcmul(real, diffuse_share, patched(_diffuse_coherence(turns))[:, None, None])
        phase = Spectrum(real, imag).map(
            lambda part: part.to(weights.dtype).flatten(-2).flatten(1, 2)[:, :, None]
        )
        angles = turns[..., None] * (LAG_STEP / 2 * torch.arange(LAGS, device=turns.device))
        basis = angles.cos() / 8, angles.sin() / 8
        curves = _by_frame(_correlations(phase.scaled(weights), *basis))
        votes = (curves * self.sharpness.exp()).softmax(-1).mean(2)
        squashed = (curves * (1 + curves.abs()).rsqrt()).mean(2)
        steady = _correlations(bins.background, *basis) / 4
        return torch.cat([squashed, (2 * LAGS * votes + 0.1).sqrt() - 1, steady.asinh()], dim=2)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        """The activity of every kind of sound, added up over the frames."""
        frames = (pairs.shape[-1] + FRAME - 1) // FRAME + 1  # The last only brings the answer.
        padded = F.pad(pairs, (0, frames * FRAME - pairs.shape[-1]))
        max_delay = reach / (self.oversample * self.rate)
        logits, _ = self.step(padded, pairs.new_ones(pairs.shape[0]) * max_delay)
        return (logits[:, 1:].float().sigmoid().sum((1, 2)),)

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        [activity] = evidence
        shares = torch.arange(-reach, reach + 1, device=activity.device) / reach
        positions = ((shares + SPAN) / LAG_STEP).expand(activity.shape[0], -1)
        return 4 * sample_cubic((activity + 1e-9).log(), positions)


class _Bins(NamedTuple):
    """Each is `(batch, frames, spectra of a frame or 1, bins)`, and `age` `(batch, frames, 1)`."""

    features: list[Tensor]
    phase: Spectrum
    last_phase: Spectrum
    background: Spectrum
    age: Tensor
    """How much sound the running means hold, from 0 to 1."""


def _by_frame(values: Tensor) -> Tensor:
    """`(batch, spectra, ...)` as `(batch, frames, spectra of a frame, ...)`."""
    return values.unflatten(1, (-1, FRAME // _HOP))


def _present(values: Tensor) -> Tensor:
    return _by_frame(values[:, 1:])


def _running_sums(terms: list[Tensor], before: Tensor) -> Tensor:
    """`s ← λ s + (1 − λ) x` for each of the terms `(batch, frames, bins)`, stacked along axis 2."""
    stacked = torch.cat([before[:, None], (1 - _FORGETTING) * torch.stack(terms, dim=2)], dim=1)
    frames = torch.arange(stacked.shape[1], device=stacked.device)
    ages = frames[1:, None] - frames
    decay = (ages.clamp(min=0) * math.log(_FORGETTING)).exp() * (ages >= 0)
    return (decay @ stacked.flatten(2)).unflatten(-1, (len(terms), -1))


def _diffuse_coherence(turns: Tensor) -> Tensor:
    return (turns + 1e-6).sin() / (turns + 1e-6)


def _correlations(cross: Spectrum, cosines: Tensor, sines: Tensor) -> Tensor:
    """`lag_curve` of `(batch, n, m, bins)`, with a basis `(batch, bins, lags)` for each pair."""
    even = (cross.real.flatten(1, 2) @ cosines).float()
    odd = (cross.imag.flatten(1, 2) @ sines).float()
    curves = torch.cat([(even + odd)[..., 1:].flip(-1), even - odd], dim=-1)
    return curves.unflatten(1, (-1, cross.real.shape[2]))
