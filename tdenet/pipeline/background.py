"""Telling a sound that comes and goes, such as a talker, from a steady one, such as a fan.

A steady source rules most bins of a recording, so it outvotes a much louder talker. Where the two
come from different places, the steady one is replaced by noise that the channels do not share.
Every estimator is at home in such noise, so none has to know of this step.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.correlation import EMPTY, OVERSAMPLE, band_mask, frame_size
from tdenet.ops.curves import moving_sum, peak, sample
from tdenet.ops.spectra import Spectrum, lag_curve, normalize
from tdenet.pipeline.statistics import is_heard
from tdenet.scores import Search

SHARED_OR_AHEAD = (
    "the only sound is steady and has no delay: a source straight ahead, or noise that the "
    "channels share"
)
SHARED_ONLY = (
    "the only sound is steady and has no delay, like noise that the channels share, so no source "
    "is given"
)

# In less time, or in fewer frames, a vowel would pass for steady.
_MIN_SECONDS, _MIN_FRAMES = 0.9, 24
# A frequency is steady if these two quantiles of its power over time differ by under this factor.
# Noise gives about 1.7, and speech far more. The upper one is taken for the steady power.
_QUANTILES, _MAX_STEADY_RATIO = (0.1, 0.4), 2.5
_QUANTILE_FRAMES = 128  # More only cost time.
# A bin is foreground from this many times the steady power, which noise alone seldom reaches.
# Higher loses a faint talker.
_FOREGROUND_RATIO = 4.0
# The noise that stands in for the background has this share of its power. With much less, whitening
# would bring back what leaks through.
_FILL_SHARE = 0.01
# A frame is in a pause if its foreground has under this share of the steady power, as have so many
# on each side. Pauses would only add noise. The fullest tenth of the frames always stays.
_ACTIVE_SHARE, _MARGIN_FRAMES = 0.25, 3
# Wind and handling swell and fade below this frequency, and must not pass for a foreground.
_RUMBLE_HZ = 100
# A peak is a source from this many deviations of chance, and this share of a perfect correlation.
# Lower values take a talker's own reverberation for a steady source.
_SOURCE_DEVIATIONS, _MIN_CORRELATION = 6.0, 0.03
# The quieter half of the frames must have this share of the foreground's votes. In simulated rooms,
# a fan 10 dB under a brief talker has 6 times as many, and a talker's reverberation seldom over 1.
_MIN_VOTE_SHARE = 0.8
# Peaks that lie closer are one source. The time is 5° for microphones 10 cm apart. The share of the
# delay is added since a room or a head gives low and high frequencies different delays.
_SAME_SOURCE_S, _SAME_SOURCE_SHARE = 2.5e-5, 0.12
# A foreground needs this share of the steady energy, and must top it for about a syllable, so that
# a knock does not displace a drone. Shared noise is no source at all, and gives way to less.
_MIN_ENERGY_SHARE, _MIN_FOREGROUND_S, _MIN_SHARE_OF_SHARED_NOISE = 0.1, 0.2, 0.01
# A peak is away from a lag if its own is likelier by this many nats. The share allows for
# rounding, and is that of a source under 1° from broadside of 10 cm.
_AWAY_NATS, _AWAY_SHARE = 6.0, 0.003
_TINY = 1e-20  # Keeps silence from dividing by zero.


@dataclass(frozen=True)
class Layer:
    """The background of a recording, or its foreground. Those of its pieces add up."""

    votes: Tensor
    """`(channels - 1, lags)`: the correlation of unit phases, of one channel with each other."""
    variance: Tensor
    """`(channels - 1,)`: of the votes of unrelated channels, which is about the number of bins."""
    energy: float

    def __add__(self, other: "Layer") -> "Layer":
        return Layer(
            self.votes + other.votes, self.variance + other.variance, self.energy + other.energy
        )

    @property
    def heights(self) -> Tensor:
        """`(channels - 1,)`: of each peak, in either polarity."""
        return self.votes.abs().amax(-1)

    @property
    def has_source(self) -> Tensor:
        """`(channels - 1,)`: whether each pair shares a sound."""
        chance = _SOURCE_DEVIATIONS * self.variance.sqrt()
        return self.heights > chance.maximum(_MIN_CORRELATION * self.variance)

    def is_away_from(self, lags: Tensor) -> Tensor:
        """`(channels - 1,)`: whether each peak is clearly not at `lags`, in steps from zero."""
        heights = self.heights
        drop = heights - sample(self.votes.abs(), lags[:, None] + self.votes.shape[-1] // 2)[:, 0]
        return drop > _AWAY_NATS * self.variance / heights + _AWAY_SHARE * heights

    def peak_lags(self) -> Tensor:
        """`(channels - 1,)`, in steps from zero."""
        return peak(self.votes.abs()) - self.votes.shape[-1] // 2


@dataclass(frozen=True)
class Layers:
    """The steady part of a recording, and what rises above it."""

    steady: Layer
    foreground: Layer
    foreground_seconds: float
    """For how long the foreground is the louder."""
    step: float
    """The seconds between two lags."""

    def __add__(self, other: "Layers") -> "Layers":
        seconds = self.foreground_seconds + other.foreground_seconds
        return Layers(
            self.steady + other.steady, self.foreground + other.foreground, seconds, self.step
        )

    def note(self, where: str = "") -> str:
        """What to tell the user when the steady layer is left out. `where` places a source."""
        kind = "noise that the channels share" if self.is_shared_noise else f"source{where}"
        return f"a steady {kind} is left out, in favour of the sound that comes and goes"

    @property
    def is_shared_noise(self) -> bool:
        """Whether the steady sound reaches all channels at once, as their electronics' does."""
        steady, heights = self.steady, self.steady.heights
        # The correlation of a low hum is so flat that any delay would pass for zero.
        is_peaked = steady.votes.abs().amin(-1) < heights / 2
        is_shared = is_peaked & ~steady.is_away_from(torch.zeros_like(heights))
        # One pair alone may just have a faint source at its broadside.
        is_in_most = 2 * steady.has_source.sum() > (steady.variance > 0).sum()
        return bool(is_in_most & is_shared[steady.has_source].all())

    @property
    def has_foreground(self) -> bool:
        """Whether enough rises above the steady sound to be the recording's subject."""
        if not self.foreground.has_source.any():
            return False
        if self.is_shared_noise:
            return self.foreground.energy > _MIN_SHARE_OF_SHARED_NOISE * self.steady.energy
        is_loud = self.foreground.energy > _MIN_ENERGY_SHARE * self.steady.energy
        return is_loud and self.foreground_seconds > _MIN_FOREGROUND_S

    @property
    def are_rivals(self) -> bool:
        """Whether there is a foreground, and a steady sound from elsewhere could outvote it."""
        steady, foreground = self.steady, self.foreground
        lags = steady.peak_lags()
        min_gap = _SAME_SOURCE_S / self.step + _SAME_SOURCE_SHARE * lags.abs()
        is_apart = ((foreground.peak_lags() - lags).abs() > min_gap) & foreground.is_away_from(lags)
        is_strong = steady.heights > _MIN_VOTE_SHARE * foreground.heights
        is_rival = steady.has_source & foreground.has_source & is_strong & is_apart
        return bool(is_rival.any()) and self.has_foreground


def can_split(length: int, search: Search) -> bool:
    """Whether `length` samples are enough to show what is steady."""
    hop = frame_size(search.rate, search.max_delay) // 2
    return length >= max(_MIN_SECONDS * search.rate, _MIN_FRAMES * hop)


class BackgroundSplit:
    """Finds the bins in which a piece `(channels, time)` rises above its steady power."""

    def __init__(self, piece: Tensor, search: Search) -> None:
        size = frame_size(search.rate, search.max_delay)
        self._search, self._heard = search, is_heard(piece)
        self._window = torch.hann_window(size, device=piece.device)
        normalised = normalize(piece)
        self._gains = _range(piece) / _range(normalised).clamp(min=_TINY)
        spectra = torch.stft(normalised, size, size // 2, window=self._window, return_complex=True)
        self._spectra = spectra.mT
        self._powers = self._spectra.real.square() + self._spectra.imag.square()
        bin_power = self._powers.mean(0)
        self._power = power = _smooth(bin_power)

        ranked = power[:: math.ceil(len(power) / _QUANTILE_FRAMES)].sort(0).values
        low, high = (ranked[int(quantile * len(ranked))] for quantile in _QUANTILES)
        self._is_steady = high < _MAX_STEADY_RATIO * low
        self._floor = high.minimum(_MAX_STEADY_RATIO * low)
        # Smoothing alone would let in the bins between a voice's harmonics.
        self._mask = (
            1 - _FOREGROUND_RATIO * self._floor / (power.minimum(bin_power) + _TINY)
        ).relu()

    def layers(self) -> Layers:
        """Where the steady sound and the foreground come from, and how loud they are."""
        rate, power, hop = self._search.rate, self._power, len(self._window) // 2
        in_band = F.pad(band_mask(hop, rate, self._search.band, power), (0, 1))
        mean_power = (power.mean(0) * in_band).sum() / in_band.sum().clamp(min=1)
        is_filled = in_band * (power > EMPTY * mean_power)
        audible = in_band * F.pad(band_mask(hop, rate, (_RUMBLE_HZ, rate), power), (0, 1))
        foreground_powers = (power * self._mask) @ audible
        steady_power = (self._floor * self._is_steady) @ audible

        # The louder half of the frames holds the foreground's reverberation, however faint.
        loudness = (power / (self._floor + _TINY)) @ audible
        is_quiet = (loudness <= loudness.median())[:, None]
        steady_weights = is_filled * self._is_steady * is_quiet * (self._mask == 0)
        scale = float(self._gains.amax()) ** 2  # Pieces differ in level.
        phases = self._spectra * (self._powers + _TINY).rsqrt()
        crosses = phases[1:] * phases[self._heard.int().argmax()].conj()
        return Layers(
            self._layer(crosses, steady_weights, scale * len(power) * float(steady_power)),
            self._layer(crosses, is_filled * self._mask, scale * float(foreground_powers.sum())),
            int((foreground_powers > steady_power).sum()) * hop / rate,
            1 / (OVERSAMPLE * rate),
        )

    def foreground(self, seed: int) -> Tensor:
        """`(channels, time)`: the piece less its pauses, in noise that is each channel's own."""
        powers = (self._power * self._mask).sum(-1)
        is_active = powers >= (_ACTIVE_SHARE * self._floor.sum()).minimum(powers.quantile(0.9))
        is_kept = moving_sum(is_active.float(), _MARGIN_FRAMES) > 0
        spectra, size = (self._spectra * self._mask)[:, is_kept], len(self._window)
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(spectra.shape, dtype=torch.complex64, generator=generator)
        # Turned by each channel's own phase, the noise too follows that channel's polarity.
        fill = noise.to(spectra.device) * self._spectra[:, is_kept].sgn()
        spectra = spectra + fill * (_FILL_SHARE * self._floor).sqrt()
        return torch.istft(spectra.mT, size, size // 2, window=self._window) * self._gains

    def _layer(self, crosses: Tensor, weights: Tensor, energy: float) -> Layer:
        # If the first channel is silent, another stands in for it, and makes no pair with itself.
        is_pair = self._heard[1:] & (self._heard.cumsum(0)[1:] > 1)
        cross = (crosses * weights).sum(1)[:, :-1] * is_pair[:, None]
        reach = self._search.reach(1 / (OVERSAMPLE * self._search.rate))
        votes = lag_curve(Spectrum(cross.real, cross.imag), reach, OVERSAMPLE)
        return Layer(votes, weights.square().sum() * is_pair, energy)


def _range(audio: Tensor) -> Tensor:
    return audio.amax(-1, keepdim=True) - audio.amin(-1, keepdim=True)


def _smooth(power: Tensor) -> Tensor:
    """The mean of `(frames, bins)` over three of each."""
    padded = F.pad(power[None], (1, 1, 1, 1), mode="replicate")[0]
    over_time = padded[:-2] + padded[1:-1] + padded[2:]
    return (over_time[:, :-2] + over_time[:, 1:-1] + over_time[:, 2:]) / 9
