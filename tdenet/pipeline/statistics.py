"""Cross-spectral statistics of a pair of channels, which depend on no estimator.

The channel checks read faults from them, and the calibration how hard a clip is.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.ops.correlation import EMPTY, band_mask, frame_size
from tdenet.ops.curves import sample
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.scores import Search

# Points of the correlation to a sample. With two, a peak that falls between them loses a tenth.
_OVERSAMPLE = 2
_IDENTICAL_POWER = 1e-9  # Channels whose difference is 90 dB down are one channel.
# A trough must beat the best peak by a ratio, and by a margin in deviations of chance. Lower values
# take reflections for faults; higher ones miss faults in noise.
_INVERTED_RATIO, _INVERTED_MARGIN = 1.4, 3.0
# Distant microphones hear a clap through unlike paths, which leave troughs by chance. Those explain
# under this share of what the channels have in common, and such a trough needs a wider margin.
_FAINT_TROUGH_SHARE, _FAINT_TROUGH_MARGIN = 0.33, 7.0
# A room turns each harmonic of a held note at random, however long it lasts, and the troughs of
# their sum reach 4 times the correlation's RMS. Those of inverted speech had over 5.
_LONE_TROUGH = 5.0
# The ratio and margin for a peak beyond the search. Lower values warn of chance peaks.
_OUTSIDE_RATIO, _OUTSIDE_MARGIN = 1.5, 5.0
_MAX_TONE_BINS = 2.7  # The window spreads a pure tone over 2 bins.
# Its leakage is coherent in up to this many bins, by so many deviations of chance. Rumble or hum
# may have nearly all the power too, but then a source beside it is coherent in far more.
_MAX_COHERENT_TONE_BINS, _COHERENT_DEVIATIONS = 20, 2.5
# A rival is another peak that fits: this high against the best, or this far from the answer, which
# is past the 0.1 ms within which the answer would still count as right.
_RIVAL_HEIGHT, _RIVAL_DISTANCE_S = 0.6, 1.5e-4
_TINY = 1e-12  # Keeps silence from dividing by zero.


def is_heard(audio: Tensor) -> Tensor:
    """Whether each channel of `(..., time)` holds sound. A constant offset is none."""
    return audio.amax(-1) > audio.amin(-1)


def sum_pair_spectra(clips: Tensor, search: Search) -> Evidence:
    """Sums that add up over the pieces of a recording, from normalised `(batch, channels, time)`.

    They are `(batch * (channels - 1), ...)`: of the first channel with each of the others.
    """
    size = frame_size(search.rate, search.max_delay)
    first, *others = clips.unbind(1)
    channel_spectra = _channel_spectra(clips, size)
    first_spectra = next(channel_spectra)
    first_power, first_heard = first_spectra.power(), is_heard(first)
    frames = first_power.shape[1]
    mask = band_mask(size // 2, search.rate, search.band, clips)

    def sums_with(second: Tensor, spectra: Spectrum) -> Evidence:
        cross, second_power = spectra.times_conjugate(first_spectra), spectra.power()
        magnitude = (first_power * second_power).sqrt()
        plain_parts = [*cross, magnitude, first_power, second_power]
        plain = torch.stack([part.sum(1) for part in plain_parts], dim=1) * mask
        floor = EMPTY * plain[:, 2:3].mean(-1, keepdim=True) / frames + _TINY
        weight = (magnitude + floor).reciprocal()
        whitened = torch.stack([(weight * part).sum(1) for part in (*cross, magnitude)], dim=1)
        difference = torch.minimum(
            (first - second).square().mean(-1), (first + second).square().mean(-1)
        )
        heard = (first_heard & is_heard(second)).to(clips.dtype)
        seconds = heard * clips.shape[-1] / search.rate
        return whitened * mask, plain, heard * frames, seconds, difference

    by_channel = list(map(sums_with, others, channel_spectra))
    if len(by_channel) == 1:
        return by_channel[0]
    return tuple(torch.stack(parts, dim=1).flatten(0, 1) for parts in zip(*by_channel, strict=True))


def _channel_spectra(clips: Tensor, size: int) -> Iterator[Spectrum]:
    """Each `(batch, frames, bins)`. Two are made at a time, which bounds an array's memory."""
    for channels in clips.split(2, dim=1):
        real, imag = stft(channels, size, size // 2)
        yield from map(Spectrum, real.unbind(1), imag.unbind(1))


class _CrossSpectrum(NamedTuple):
    """A cross-spectrum whose correlation lies within ±1, and how many bins count in it."""

    cross: Spectrum
    bins: Tensor

    @classmethod
    def from_sums(cls, sums: Tensor) -> "_CrossSpectrum":
        total = sums[:, 2:3].sum(-1, keepdim=True).clamp(min=_TINY)
        real, imag, shares = (sums[:, :3] / total).unbind(1)
        return cls(Spectrum(real, imag), 1 / shares.square().sum(-1).clamp(min=1e-7))

    def coherence(self) -> Tensor:
        """The height of the correlation if all bins agreed on one delay."""
        return self.cross.power().sqrt().sum(-1)


class PairStatistics:
    """What `sum_pair_spectra` shows of each pair in a batch. Every result is `(batch,)`.

    `inverted` sets the polarity, if it is known from more audio than this.
    """

    def __init__(self, sums: Evidence, search: Search, inverted: Tensor | None = None) -> None:
        whitened_sums, self._plain_sums, frames, self._seconds, self._difference = sums
        self._whitened_sums, self._frames = whitened_sums, frames
        self.search, self._step = search, 1 / (_OVERSAMPLE * search.rate)
        self._whitened = _CrossSpectrum.from_sums(whitened_sums)
        # The standard deviation of the correlation of unrelated channels.
        self._chance = (2 * self._whitened.bins * frames.clamp(min=1)).rsqrt()
        wide_reach = max(whitened_sums.shape[-1] * _OVERSAMPLE // 2, search.reach(self._step) + 1)
        self._wired_curve = lag_curve(self._whitened.cross, wide_reach, _OVERSAMPLE)
        self.heard = frames > 0
        """Whether both channels hold sound."""
        if inverted is None:
            peak, trough = self.extremes()
            is_faint = trough < _FAINT_TROUGH_SHARE * self._whitened.coherence()
            margin = torch.where(is_faint, _FAINT_TROUGH_MARGIN, _INVERTED_MARGIN)
            stands_alone = trough.square() > _LONE_TROUGH**2 * self._wired_curve.square().mean(-1)
            inverted = self._beats(trough, peak, _INVERTED_RATIO, margin) & stands_alone
        self.inverted: Tensor = inverted

    # A check of the polarity needs none of these, so they wait until they are asked for.

    @cached_property
    def identical(self) -> Tensor:
        return self.heard & (self._difference < _IDENTICAL_POWER)

    @cached_property
    def _plain(self) -> _CrossSpectrum:
        return _CrossSpectrum.from_sums(self._plain_sums)

    @cached_property
    def _sign(self) -> Tensor:
        return 1 - 2 * self.inverted[:, None].to(self._wired_curve.dtype)

    @cached_property
    def _wide_curve(self) -> Tensor:
        return self._wired_curve * self._sign

    @cached_property
    def _curve(self) -> Tensor:
        """The part of the whitened correlation that lies within the search."""
        centre, reach = self._wide_curve.shape[-1] // 2, self.search.reach(self._step)
        return self._wide_curve[:, centre - reach : centre + reach + 1]

    def extremes(self) -> tuple[Tensor, Tensor]:
        """The height and the depth of the whitened correlation, as the channels are wired."""
        return self._wired_curve.amax(-1), -self._wired_curve.amin(-1)

    def _beats(self, height: Tensor, other: Tensor, ratio: float, margin: Tensor | float) -> Tensor:
        return (height > ratio * other) & (height - other > margin * self._chance)

    def cross_spectrum(self) -> Spectrum:
        """The whitened cross-spectrum `(batch, bins)`, with the polarity put right."""
        return self._whitened.cross.scaled(self._sign)

    def delay_beyond_search(self) -> Tensor:
        """The delay in seconds of a clearly stronger peak beyond the search, or else 0."""
        top, index = self._wide_curve.max(-1)
        is_stronger = self._beats(top, self._curve.amax(-1), _OUTSIDE_RATIO, _OUTSIDE_MARGIN)
        return is_stronger * (index - self._wide_curve.shape[-1] // 2) * self._step

    def power_share_above(self, frequency: float) -> Tensor:
        """The share of the power in the band that lies above `frequency` hertz."""
        power, rate = self._plain_sums[:, 2], self.search.rate
        above = band_mask(power.shape[-1], rate, (frequency, rate), power)
        return (power * above).sum(-1) / power.sum(-1)

    def reflected_share(self) -> Tensor:
        """The share of what the channels have in common that no one delay explains."""
        return (1 - self._curve.amax(-1) / self._whitened.coherence().clamp(min=_TINY)).relu()

    def is_tone(self) -> Tensor:
        """Whether the channels share a pure tone, and no fainter sound beside it."""
        phase_sums = self._whitened_sums[:, :2].norm(dim=1)
        is_coherent = phase_sums > _COHERENT_DEVIATIONS * self._frames[:, None].sqrt()
        is_narrow = is_coherent.sum(-1) <= _MAX_COHERENT_TONE_BINS
        return self.heard & is_narrow & (self._plain.bins < _MAX_TONE_BINS)

    def max_confidence(self) -> Tensor:
        """1, but for a pure tone: one over the number of its peaks within the search."""
        threshold = _RIVAL_HEIGHT * self._curve.amax(-1, keepdim=True)
        is_high = (self._curve > threshold).to(self._curve)
        rises = (is_high[:, 1:] - is_high[:, :-1]).relu().sum(-1)
        peaks = (is_high[:, 0] + rises).clamp(min=1.0)
        return torch.where(self._plain.bins < _MAX_TONE_BINS, 1 / peaks, 1.0)

    def calibration_features(self, delay: Tensor) -> list[Tensor]:
        """Measures of how well the audio supports `delay`, which is in seconds.

        Each is bounded and scaled to about ±2. Stored calibrations were fitted to this order and
        these scales, so they are part of the model file's format.
        """
        reach = self._curve.shape[-1] // 2
        position = delay[:, None] / self._step + reach
        height = sample(self._curve, position)[:, 0]
        top = self._wide_curve.amax(-1).clamp(min=_TINY)
        distance = (torch.arange(2 * reach + 1, device=delay.device) - position).abs() * self._step
        rival = (self._curve * (distance > _RIVAL_DISTANCE_S)).amax(-1)
        bin_khz = self.search.rate / 2000 / self._plain_sums.shape[-1]

        duration = (self._seconds / 0.2).clamp(0.1, 20.0).log() / 2
        delay_ms = (delay.abs() / 1e-3).clamp(max=2.0)
        support = 2 * height
        coherence = 2 * self._whitened.coherence() - 1
        significance = (top / self._chance).clamp(1.0, 200.0).log() - 1.5
        share_of_top = 3 * (height / top).clamp(0.0, 1.0) - 2
        rivalry = 3 * (rival / top).clamp(0.0, 1.0) - 1.5
        whitened_bandwidth = (self._whitened.bins * bin_khz).clamp(0.05, 8.0).log() - 1
        plain_bandwidth = (self._plain.bins * bin_khz).clamp(0.05, 8.0).log() + 1
        return [
            duration,
            delay_ms,
            support,
            coherence,
            significance,
            share_of_top,
            rivalry,
            whitened_bandwidth,
            plain_bandwidth,
            *self._degradations(position),
        ]

    def _degradations(self, position: Tensor) -> list[Tensor]:
        """How far the plain correlation at `position` falls short of a clean, single source's."""
        curve = lag_curve(self._plain.cross, self._curve.shape[-1] // 2, _OVERSAMPLE) * self._sign
        height = sample(curve, position)[:, 0]
        coherence = self._plain.coherence().clamp(min=_TINY)
        _, _, magnitude, first_power, second_power = self._plain_sums.sum(-1).unbind(1)

        noise = 1 - coherence
        reflections = 1 - height / coherence  # They turn the phase of loud bins.
        imbalance = 1 - 2 * magnitude / (first_power + second_power + _TINY)
        louder_source = curve.amax(-1) - height
        shortfalls = noise, reflections, imbalance, louder_source
        return [(value.clamp(0.0, 1.0) + 0.003).log() / 1.5 + 2 for value in shortfalls]
