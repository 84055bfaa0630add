"""An encoder that learns which time-frequency bins to trust, and keeps their phase analytic."""

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from tdenet.estimators.encoders.base import Encoder
from tdenet.estimators.layers import PatchNet
from tdenet.ops.curves import toeplitz
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.settings import Settings

# Frames of 24 ms. Longer ones blur the onsets; in shorter ones the channels overlap too little.
_SIZE, _HOP = 384, 128
_FLOOR = 1e-7  # 70 dB under the clip's power, so that empty bins have a finite logarithm.
_EMPHASIS = 0.7  # Before training, the weights lie between PHAT (0) and plain correlation (2).


class PhaseEncoder(Encoder):
    """`h(t)` is learned weights times the clip's unit phases, turned by `exp(jωt)`, normalised.

    Moving a node only turns the phases, so the network runs once per clip, and the similarity of
    two nodes depends on their distance alone.
    """

    oversample = 8
    exportable = True

    def weigh(self, spectra: Spectrum, log_weights: Tensor) -> Tensor:
        """Features `(batch, maps + 2, frames, bins)`: the weights, then the phase's two parts."""
        weights = log_weights.clamp(max=10).exp()
        weights = weights * weights.square().sum((1, 2, 3), keepdim=True).rsqrt()
        phase = spectra.scaled((spectra.power() + _FLOOR).rsqrt())
        return torch.cat([weights, torch.stack(phase, dim=1)], dim=1)

    def affinity(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        curve = lag_curve(_cross(first, second), (nodes - 1) * stride, oversample=1)
        return toeplitz(curve[:, ::stride])

    def similarity(self, first: Tensor, second: Tensor, reach: int) -> Tensor:
        return lag_curve(_cross(first, second), reach, self.oversample)[:, None]


class SpectralEncoder(PhaseEncoder, kind="spectral"):
    """Takes the weights from a small convolutional network on the channel's log magnitude."""

    class Options(Settings):
        channels: int = Field(default=32, gt=0, le=1024)
        """Of the network over time and frequency."""
        layers: int = Field(default=2, ge=0, le=64)
        """Its residual layers."""
        maps: int = Field(default=4, gt=0, le=64)
        """The weights that each bin gets."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        maps, channels, layers = self.options.maps, self.options.channels, self.options.layers
        self.net = PatchNet(4, maps, bins=_SIZE // 2, channels=channels, layers=layers)

    def forward(self, waves: Tensor, nodes: int, stride: int) -> Tensor:
        spectra = stft(waves, _SIZE, _HOP)
        level = 0.25 * (spectra.power() + _FLOOR).log()
        rise = level - F.pad(level, (0, 0, 1, 0))[:, :-1]
        contrast = level - level.mean(-2, keepdim=True)
        crest = level - level.mean(-1, keepdim=True)
        # The factors bring each feature to about unit size.
        maps = self.net(torch.stack([level + 0.5, 2 * rise, 2 * contrast, crest], dim=1))
        return self.weigh(spectra, maps + _EMPHASIS * level[:, None])


def _cross(first: Tensor, second: Tensor) -> Spectrum:
    weight = (first[:, :-2] * second[:, :-2]).sum(1)
    phase = Spectrum(*second[:, -2:].unbind(1)).times_conjugate(Spectrum(*first[:, -2:].unbind(1)))
    return phase.scaled(weight).map(lambda part: part.sum(-2))
