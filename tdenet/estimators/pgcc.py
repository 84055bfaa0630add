"""A supervised baseline after Salvati et al. (2021): a CNN that regresses the delay from GCC."""

import itertools

import torch
from pydantic import Field
from torch import Tensor, nn

from tdenet.estimators.base import Evidence
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.spectra import full_precision, lag_curve, stft
from tdenet.settings import Settings

_SIZE = 512  # Frames of 32 ms, as in `gcc-phat`.
BETAS = 11
"""Exponents of PHAT-β, from 0 to 1 in tenths, as in the code published with StereoCRW."""
# The network gives one delay, and its scores are a Gaussian of this many samples around that.
_DEVIATION_SAMPLES = 0.5


class Pgcc(LearnedEstimator, kind="pgcc"):
    """Reads the image of GCC-PHAT-β for β = 0, 0.1 … 1 through five 3×3 convolutions."""

    class Options(Settings):
        channels: tuple[int, int, int, int, int] = (32, 64, 128, 256, 512)
        """Of the five convolutions."""
        hidden: int = Field(default=512, gt=0)
        """The units of a dense layer."""
        dropout: float = Field(default=0.2, ge=0, lt=1)
        """Its probability."""

    max_lag = 28
    """The image's lags on each side of zero, in samples."""
    reach = max_lag * LearnedEstimator.oversample

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        widths, hidden = (1, *self.options.channels), self.options.hidden
        self.net = nn.Sequential()
        for inputs, outputs in itertools.pairwise(widths):
            self.net += nn.Sequential(
                nn.Conv2d(inputs, outputs, 3), nn.BatchNorm2d(outputs), nn.ReLU()
            )
        self.net.append(nn.Flatten())
        # Each unpadded convolution takes two off both axes, which leaves one of the 11 rows.
        lags = 2 * self.max_lag + 1 - 2 * len(self.options.channels)
        for inputs in (widths[-1] * lags, hidden):
            self.net += nn.Sequential(
                nn.Linear(inputs, hidden), nn.ReLU(), nn.Dropout(self.options.dropout)
            )
        self.output = nn.Linear(hidden, 1)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        cross = stft(pairs, _SIZE, _SIZE // 2).cross().map(lambda part: part[:, None])
        log_magnitude = (cross.power() + 1e-10).log() / 2
        betas = torch.linspace(0, 1, BETAS, device=pairs.device)[:, None, None]
        weights = (-betas * log_magnitude).exp()
        summed = cross.scaled(weights).map(lambda part: part.sum(-2))
        return (lag_curve(summed, self.max_lag, 1),)

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        curves = evidence[0] / evidence[0].abs().amax(-1, keepdim=True).clamp(min=1e-12)
        lags = torch.arange(-reach, reach + 1, device=curves.device) / self.oversample
        return -0.5 * ((lags - self._regress(curves)) / _DEVIATION_SAMPLES).square()

    def _regress(self, images: Tensor) -> Tensor:
        """Delays `(batch, 1)` in samples, from `(batch, BETAS, 2 * max_lag + 1)`."""
        features = self.net(images[:, None].contiguous(memory_format=torch.channels_last))
        return self.max_lag / 2 * full_precision(self.output.forward)(features.float())
