"""PairNet: learn which bins of a pair to trust, and keep their phase analytic.

Three small networks follow each other:

1. Over time and frequency, features of both channels become weight maps. Each map sums the unit
   cross-phases over time. Those sums are the evidence, so it grows with the recording.
2. Over frequency, the sums' strength and coherence become gains, which mix them into a few
   cross-spectra. A steady harmonic thus counts once, however long it lasts.
3. Over lag, the correlation curves of those spectra become logits.

The first two see nothing that changes when the channels swap, and the third is run both ways at
inference, so swapping the channels mirrors the scores exactly.
"""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.estimators.base import Evidence
from tdenet.estimators.layers import FrequencyNet, LagNet, PatchNet
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import upsample
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.settings import Settings

# The weights were trained with every number in this file, so to change one is to train again. Those
# inside the formulas only bring a feature to about zero mean and unit size, or keep it finite.

# Frames of 24 ms every 8 ms: short enough to catch an onset before its reflections, and almost
# seven times the longest delay.
_SIZE, _HOP = 384, 128
_BINS = _SIZE // 2  # The Nyquist bin is dropped.
# 70 dB under a channel's mean power. An emptier bin's phase fades out, in place of being whitened.
_FLOOR = 1e-7
# Bounds a bin's weight at about 8,000, so that its sums stay finite.
_MAX_LOG_WEIGHT = 9
# The lag network runs at two steps a sample, which holds a band-limited curve at a quarter of the
# output grid's cost. Its logits are interpolated.
_CURVE_OVERSAMPLE = 2
# Learned correlations of the phases, and of the doubled phases. Each costs a transform.
_CURVES, _DOUBLED_CURVES = 6, 2
# The lag network also gets the plain correlation and the lag itself, each in two forms.
_FIXED_CURVES = 4
# The lengths of the lists in `_bin_features` and in `_mix`.
_BIN_FEATURES, _FEATURES_A_MAP, _SHARED_FEATURES = 8, 5, 2
_MAX_FRAMES = 320  # Longer evidence is scaled back to the longest that training showed.


class PairNet(LearnedEstimator, kind="pairnet"):
    """The default estimator."""

    class Options(Settings):
        channels: int = Field(default=32, gt=0, le=1024)
        layers: int = Field(default=2, ge=0, le=64)
        maps: int = Field(default=4, gt=0, le=64)

    polish = True

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        channels, maps = self.options.channels, self.options.maps
        self.bins = PatchNet(
            _BIN_FEATURES, maps, bins=_BINS, channels=channels, layers=self.options.layers
        )
        # The maps start out between PHAT, where level does not count, and plain correlation.
        self.emphasis = nn.Parameter(torch.linspace(0.15, 0.8, maps)[:, None, None])
        gains = (_CURVES + _DOUBLED_CURVES) * maps + _CURVES
        features = _FEATURES_A_MAP * maps + _SHARED_FEATURES
        self.frequencies = FrequencyNet(features, gains, bins=_BINS, channels=channels)
        self.lags = LagNet(_CURVES + _DOUBLED_CURVES + _FIXED_CURVES, context=channels, channels=16)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        spectra = stft(pairs, _SIZE, _HOP)
        first, second = (spectra.power() + _FLOOR).log().unbind(1)
        cross, level = spectra.cross(), (first + second) / 2
        phase = cross.scaled((-level).exp())
        maps = self.bins(_bin_features(level, first - second, phase))
        log_weights = torch.addcmul(maps, self.emphasis, level[:, None])
        weights = log_weights.clamp(max=_MAX_LOG_WEIGHT).exp()
        sums = phase.map(lambda part: (weights * part[:, None]).sum(-2))
        plain = cross.map(lambda part: part.sum(1, keepdim=True))
        frames = level.new_ones(level.shape[0], 1, 1) * level.shape[1]
        return *sums, weights.sum(-2), *plain, level.sum(1, keepdim=True), frames

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        excess = (evidence[-1] / _MAX_FRAMES).clamp(min=1)
        real, imag, weight, *plain, level, frames = (part / excess for part in evidence)
        single, doubled, context = self._mix(Spectrum(real, imag), weight + 1e-3, level, frames)

        factor = self.oversample // _CURVE_OVERSAMPLE
        coarse_reach = -(-reach // factor)  # Rounded up.
        extent = coarse_reach + 1 + self.lags.margin  # The interpolation drops one point.
        # The plain correlation is broad, but says which of two sources is the louder.
        power = lag_curve(Spectrum(*plain), extent, _CURVE_OVERSAMPLE) / (frames * _BINS)
        curves = [
            _saturate(lag_curve(single, extent, _CURVE_OVERSAMPLE)),
            _saturate(lag_curve(doubled, extent, _CURVE_OVERSAMPLE // 2)),
            4 * power,
            -2 * (1.05 - power).clamp(min=0.02).log(),
        ]
        logits = self._merge(torch.cat(curves, dim=1), context)
        return upsample(logits, factor).narrow(-1, -reach % factor, 2 * reach + 1)

    def _mix(
        self, sums: Spectrum, weight: Tensor, level: Tensor, frames: Tensor
    ) -> tuple[Spectrum, Spectrum, Tensor]:
        """Cross-spectra `(batch, curves, bins)` of the phases and of their doubles; a summary."""
        mean = sums.scaled(1 / weight)
        coherence = (mean.power() + 1e-8).sqrt()
        features = [
            2 * coherence - 1,
            mean.real,
            (weight / frames + 0.01).log() / 2,
            mean.real_product(mean.map(lambda part: part.roll(1, dims=1))),
            mean.real_product(mean.map(_previous_bin)),
            level / frames / 4,
            ((frames / 20).log() / 2).expand_as(level),
        ]
        outputs, summary = self.frequencies(torch.cat(features, dim=1))
        gains = outputs[:, _CURVES:].unflatten(1, (-1, weight.shape[1]))

        size = weight.sqrt() * (4 / _BINS)
        terms = mean.scaled(size)
        single = _weighted_sum(terms, gains[:, :_CURVES] / 1.5 + 1 / 6)
        # Diffuse sound adds to the real part alone, and would bias the delay towards zero.
        diffuse = outputs[:, :_CURVES] * size.mean(1, keepdim=True)
        # Doubled phases add the second harmonic of a likelihood that is sharper than a cosine.
        squares = terms.times_conjugate(Spectrum(mean.real, -mean.imag))
        doubled = _weighted_sum(squares.scaled(1 / (coherence + 0.05)), gains[:, _CURVES:])
        return Spectrum(single.real - diffuse, single.imag), doubled, summary

    def _merge(self, curves: Tensor, context: Tensor) -> Tensor:
        # The lag itself tells the network where diffuse sound and a head put false peaks.
        steps = torch.arange(curves.shape[-1], device=curves.device) - curves.shape[-1] // 2
        lag = steps / 24  # In units of 0.75 ms, about a head's longest delay.
        encoding = torch.stack([lag.tanh(), lag.abs().tanh()]).expand(curves.shape[0], -1, -1)
        logits: Tensor = self.lags(torch.cat([curves, encoding], dim=1), context)
        if self.training:
            return logits
        mirrored: Tensor = self.lags(torch.cat([curves.flip(-1), encoding], dim=1), context)
        return (logits + mirrored.flip(-1)) / 2


def _bin_features(level: Tensor, difference: Tensor, phase: Spectrum) -> Tensor:
    """`(batch, 8, frames, bins)` from the log power, its difference and the unit cross-phase."""
    difference = difference - difference.mean((1, 2), keepdim=True)
    loudness = (level / 4).exp()
    # A pure delay turns the phase by the same step from each bin to the next.
    step = phase.times_conjugate(phase.map(_previous_bin))
    usual_step = step.scaled(loudness).map(lambda part: part.sum((1, 2), keepdim=True))
    usual_phase = phase.scaled(loudness.square()).map(lambda part: part.sum(1, keepdim=True))
    features = [
        level / 4 + 0.5,
        (level - level.mean(1, keepdim=True)) / 2,
        phase.real,
        _compress(difference),
        _compress(difference - _previous_frame(difference)),
        phase.real_product(phase.map(_previous_frame)),
        phase.real_product(_unit(usual_phase)),
        step.real_product(_unit(usual_step)),
    ]
    return torch.stack(features, dim=1)


def _previous_frame(values: Tensor) -> Tensor:
    return F.pad(values[..., :-1, :], (0, 0, 1, 0))


def _previous_bin(values: Tensor) -> Tensor:
    return F.pad(values[..., :-1], (1, 0))


def _compress(values: Tensor) -> Tensor:
    return (4 * values.abs() + 0.4).sqrt() - 2


def _saturate(curves: Tensor) -> Tensor:
    """Two peaks that are both beyond doubt should differ little, however long the clip."""
    return curves * (1 + curves.abs() / 3).rsqrt()


def _unit(values: Spectrum) -> Spectrum:
    return values.scaled((values.power() + 1e-12).rsqrt())


def _weighted_sum(sums: Spectrum, gains: Tensor) -> Spectrum:
    """`(batch, maps, bins)` times `(batch, curves, maps, bins)`, summed over the maps."""
    return sums.map(lambda part: (gains * part[:, None]).sum(2))
