"""The first part of PairNet, which has no weights: what each time-frequency bin shows."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.spectra import Spectrum, stft

# Frames of 24 ms every 8 ms: short enough to catch an onset before its reflections, and almost
# seven times the longest delay.
_SIZE, _HOP = 384, 128
BINS = _SIZE // 2  # The Nyquist bin is dropped.
FEATURES, ONSET_FEATURES = 8, 4
"""The lengths of the lists in `_features` and `_onset_features`."""

# 70 dB under a channel's mean power. An emptier bin's phase fades out, in place of being whitened.
_FLOOR = 1e-7
_SILENCE = -20.0  # The level before the recording, which is under the floor.
# An earlier peak of the level counts for this much less with each frame: 60 dB in 1.1 s, so that
# the reverberation of most rooms lies under it.
_DECAY_NEPERS = 0.1
# The prediction from the frame before is fitted to this frame and, with this weight, to that one.
# One frame alone would leave a residual whose phase says nothing new.
_EARLIER_WEIGHT = 0.7
_PREDICTED_SHARE = 0.8  # Taking off all of the prediction would leave mostly its error.


class Bins(NamedTuple):
    """Each `(batch, frames, bins)`."""

    level: Tensor
    """The mean of the two channels' log power."""
    power_ratio: Tensor
    """The first's over the second's."""
    cross: Spectrum
    phase: Spectrum
    """The unit cross-phase."""

    @classmethod
    def of(cls, spectra: Spectrum) -> "Bins":
        """From `(batch, 2, frames, bins)`."""
        first, second = spectra.power().add_(_FLOOR).unbind(1)
        cross, product = spectra.cross(), first * second
        return cls(product.log() / 2, first / second, cross, cross.scaled(product.rsqrt()))


def analyse(pairs: Tensor, with_onsets: bool) -> tuple[Tensor, Bins, list[Spectrum]]:
    """Features `(batch, features, frames, BINS)` of `(batch, 2, time)`, its bins, and its phases.

    `with_onsets` adds to the features, and puts the phases of the residual after those heard.
    """
    spectra = stft(pairs, _SIZE, _HOP)
    heard = Bins.of(spectra)
    if not with_onsets:
        return torch.stack(_features(heard), dim=1), heard, [heard.phase]
    residual = Bins.of(prediction_residual(spectra))
    features = _features(heard) + _onset_features(heard, residual)
    return torch.stack(features, dim=1), heard, [heard.phase, residual.phase]


def _features(bins: Bins) -> list[Tensor]:
    """The level, the level difference, and how steady the cross-phase is."""
    level, phase, difference = bins.level, bins.phase, bins.power_ratio.log()
    difference = difference - difference.mean((1, 2), keepdim=True)
    loudness = (level / 4).exp()
    # A pure delay turns the phase by the same step from each bin to the next.
    step = phase.times_conjugate(phase.map(previous_bin))
    usual_step = step.scaled(loudness).map(lambda part: part.sum((1, 2), keepdim=True))
    usual_phase = phase.scaled(loudness.square()).map(lambda part: part.sum(1, keepdim=True))
    return [
        level / 4 + 0.5,
        (level - level.mean(1, keepdim=True)) / 2,
        phase.real,
        _compress(difference),
        _compress(difference - _earlier(difference)),
        phase.real_product(phase.map(_earlier)),
        phase.real_product(_unit(usual_phase)),
        step.real_product(_unit(usual_step)),
    ]


def prediction_residual(spectra: Spectrum) -> Spectrum:
    """What the frame before does not predict of `(batch, 2, frames, bins)`.

    A held sound has filled the room, but a change in it comes by the direct path first. Both
    channels are predicted by one complex gain, so the residual keeps the delay of that path.
    """

    def pooled(values: Tensor) -> Tensor:
        both_channels = values.sum(1, keepdim=True)
        return both_channels.add(_earlier(both_channels), alpha=_EARLIER_WEIGHT)

    before = spectra.map(_earlier)
    conjugate_gain = before.times_conjugate(spectra).map(pooled)
    conjugate_gain = conjugate_gain.scaled(_PREDICTED_SHARE / (pooled(before.power()) + 1e-6))
    predicted = before.times_conjugate(conjugate_gain)
    return Spectrum(spectra.real - predicted.real, spectra.imag - predicted.imag)


def _onset_features(bins: Bins, residual: Bins) -> list[Tensor]:
    """How far each bin rises over the sound before it, and how much of it was not predicted."""
    # The frame just before overlaps too much to count as the past.
    recent = _decaying_peak(_earlier(bins.level, 2, _SILENCE), spans=(1, 2))
    lasting = _decaying_peak(recent, spans=(4, 8, 16))
    return [
        _limited(bins.level - recent),
        _limited(bins.level - lasting),
        (residual.level - bins.level) / 2 + 0.5,
        residual.phase.real_product(bins.phase),
    ]


def previous_bin(values: Tensor) -> Tensor:
    return F.pad(values[..., :-1], (1, 0))


def _earlier(values: Tensor, frames: int = 1, fill: float = 0.0) -> Tensor:
    return F.pad(values, (0, 0, frames, 0), value=fill)[..., :-frames, :]


def _decaying_peak(level: Tensor, spans: tuple[int, ...]) -> Tensor:
    """The highest of the last frames' levels. Each span doubles how many frames that covers."""
    for span in spans:
        level = level.maximum(_earlier(level, span, _SILENCE) - _DECAY_NEPERS * span)
    return level


def _limited(values: Tensor) -> Tensor:
    """`1.5 tanh(x / 3)`, by a sigmoid, which is several times faster on a CPU."""
    return (values * (2 / 3)).sigmoid_() * 3 - 1.5


def _compress(values: Tensor) -> Tensor:
    return (4 * values.abs() + 0.4).sqrt() - 2


def _unit(values: Spectrum) -> Spectrum:
    return values.scaled((values.power() + 1e-12).rsqrt())
