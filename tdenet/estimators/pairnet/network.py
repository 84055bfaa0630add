"""The three networks of PairNet, and how their inputs and outputs are joined."""

import math

import torch
from pydantic import Field
from torch import Tensor, nn

from tdenet.estimators.base import Evidence
from tdenet.estimators.layers import FrequencyNet, LagNet, PatchNet
from tdenet.estimators.learned import LearnedEstimator
from tdenet.estimators.pairnet import bins
from tdenet.ops.curves import upsample
from tdenet.ops.spectra import Spectrum, lag_curve
from tdenet.settings import Settings

# Bounds a bin's weight at about 8,000, so that its sums stay finite.
_MAX_LOG_WEIGHT = 9
# The lag network runs at two steps a sample, which holds a band-limited curve at a quarter of the
# output grid's cost. Its logits are interpolated.
_CURVE_OVERSAMPLE = 2
# Learned correlations of the phases, and of the doubled phases. Each costs a transform.
_CURVES, _DOUBLED_CURVES = 6, 2
# The lag network also gets the plain correlation and the lag itself, each in two forms.
_FIXED_CURVES = 4
_FEATURES_A_MAP, _SHARED_FEATURES = 5, 2  # The length of the list in `_mix`.
# On a CPU, pairs are taken in groups of this many samples a channel: 16 clips of 72 ms. Their
# activations then stay in the cache, which saves a tenth of the time. Fewer add Python's overhead.
_CPU_GROUP_SAMPLES = 20_000
_MAX_FRAMES = 320  # Longer evidence is scaled back to the longest that training showed.


class PairNet(LearnedEstimator, kind="pairnet"):
    """The default estimator."""

    class Options(Settings):
        channels: int = Field(default=32, gt=0, le=1024)
        """Of the network over time and frequency."""
        layers: int = Field(default=2, ge=0, le=64)
        """Its residual layers."""
        maps: int = Field(default=4, gt=0, le=64)
        """Weight maps, each of which sums the cross-phases over time."""
        residual_maps: int = Field(default=0, ge=0, le=64)
        """More maps, of the phases that the frame before does not predict. With any, the network
        also sees how far each bin rises over the sound before it."""
        shrinkage: float = Field(default=1.0, gt=0, le=1)
        """How far reverberation shortens a small pair's delays, as a share of what GCC-PHAT's
        lose. Only the confidence of an elevation depends on it."""

    polish = True

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.shrinkage = self.options.shrinkage
        channels, residual_maps = self.options.channels, self.options.residual_maps
        maps = self.options.maps + residual_maps
        inputs = bins.FEATURES + (bins.ONSET_FEATURES if residual_maps else 0)
        self.bins = PatchNet(
            inputs, maps, bins=bins.BINS, channels=channels, layers=self.options.layers
        )
        # The maps start out between PHAT, where level does not count, and plain correlation.
        emphasis = [
            torch.linspace(0.15, 0.8, count) for count in (self.options.maps, residual_maps)
        ]
        self.emphasis = nn.Parameter(torch.cat(emphasis)[:, None, None])
        gains = (_CURVES + _DOUBLED_CURVES) * maps + _CURVES
        features = _FEATURES_A_MAP * maps + _SHARED_FEATURES
        self.frequencies = FrequencyNet(features, gains, bins=bins.BINS, channels=channels)
        self.lags = LagNet(_CURVES + _DOUBLED_CURVES + _FIXED_CURVES, context=channels, channels=16)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        if self.training or not pairs.is_cpu or torch.compiler.is_exporting():
            return self._observe(pairs)
        groups = pairs.split(max(_CPU_GROUP_SAMPLES // pairs.shape[-1], 1))
        return tuple(map(torch.cat, zip(*map(self._observe, groups), strict=True)))

    def _observe(self, pairs: Tensor) -> Evidence:
        features, heard, phases = bins.analyse(pairs, bool(self.options.residual_maps))
        level = heard.level
        log_weights = self.bins(features).addcmul_(self.emphasis, level[:, None])
        weights = _exp_(log_weights.clamp_(max=_MAX_LOG_WEIGHT))
        groups = weights.tensor_split([self.options.maps], dim=1)
        real, imag = zip(*map(_sum_over_time, phases, groups), strict=True)
        plain = heard.cross.map(lambda part: part.sum(1, keepdim=True))
        frames = level.new_ones(level.shape[0], 1, 1) * level.shape[1]
        sums = torch.cat(real, dim=1), torch.cat(imag, dim=1), weights.sum(-2)
        return *sums, *plain, level.sum(1, keepdim=True), frames

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        excess = (evidence[-1] / _MAX_FRAMES).clamp(min=1)
        real, imag, weight, *plain, level, frames = (part / excess for part in evidence)
        single, doubled, context = self._mix(Spectrum(real, imag), weight + 1e-3, level, frames)

        factor = self.oversample // _CURVE_OVERSAMPLE
        coarse_reach = -(-reach // factor)  # Rounded up.
        extent = coarse_reach + 1 + self.lags.margin  # The interpolation drops one point.
        # The plain correlation is broad, but says which of two sources is the louder.
        power = lag_curve(Spectrum(*plain), extent, _CURVE_OVERSAMPLE) / (frames * bins.BINS)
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
            mean.real_product(mean.map(bins.previous_bin)),
            level / frames / 4,
            ((frames / 20).log() / 2).expand_as(level),
        ]
        outputs, summary = self.frequencies(torch.cat(features, dim=1))
        gains = outputs[:, _CURVES:].unflatten(1, (-1, weight.shape[1]))

        size = weight.sqrt() * (4 / bins.BINS)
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


def _exp_(values: Tensor) -> Tensor:
    """In place. On a CPU `exp2` is up to four times faster, but ONNX has only a slow `Pow`."""
    if torch.compiler.is_exporting():
        return values.exp()
    return values.mul_(math.log2(math.e)).exp2_()


def _sum_over_time(phase: Spectrum, weights: Tensor) -> Spectrum:
    """`(batch, maps, bins)` from `(batch, frames, bins)` and `(batch, maps, frames, bins)`."""
    return phase.map(lambda part: (weights * part[:, None]).sum(-2))


def _saturate(curves: Tensor) -> Tensor:
    """Two peaks that are both beyond doubt should differ little, however long the clip."""
    return curves * (1 + curves.abs() / 3).rsqrt()


def _weighted_sum(sums: Spectrum, gains: Tensor) -> Spectrum:
    """`(batch, maps, bins)` times `(batch, curves, maps, bins)`, summed over the maps."""
    return sums.map(lambda part: (gains * part[:, None]).sum(2))
