"""A supervised baseline after Salvati et al. (2021): a CNN that regresses the delay from GCC."""

import itertools

import torch
from pydantic import Field
from torch import Tensor, nn

from tdenet.estimators.base import Evidence
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.spectra import full_precision, lag_curve, stft
from tdenet.settings import Settings

_SIZE = 512
_BETAS = 11
_LAGS = 28
_WIDTH = 0.5  # Of the scores around the regressed delay, in samples.


class Pgcc(LearnedEstimator, kind="pgcc"):
    """Reads the picture of GCC-PHAT-β for β = 0, 0.1 … 1 through five 3×3 convolutions."""

    class Options(Settings):
        channels: tuple[int, int, int, int, int] = (32, 64, 128, 256, 512)
        hidden: int = Field(default=512, gt=0)
        dropout: float = Field(default=0.2, ge=0, lt=1)

    reach = _LAGS * LearnedEstimator.oversample

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        widths, hidden = (1, *self.options.channels), self.options.hidden
        self.net = nn.Sequential()
        for inputs, outputs in itertools.pairwise(widths):
            self.net += nn.Sequential(
                nn.Conv2d(inputs, outputs, 3), nn.BatchNorm2d(outputs), nn.ReLU()
            )
        self.net.append(nn.Flatten())
        for inputs in (widths[-1] * (2 * _LAGS + 1 - 10), hidden):
            self.net += nn.Sequential(
                nn.Linear(inputs, hidden), nn.ReLU(), nn.Dropout(self.options.dropout)
            )
        self.output = nn.Linear(hidden, 1)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        cross = stft(pairs, _SIZE, _SIZE // 2).cross().map(lambda part: part[:, None])
        log_magnitude = (cross.power() + 1e-10).log() / 2
        betas = torch.linspace(0, 1, _BETAS, device=pairs.device)[:, None, None]
        weights = (-betas * log_magnitude).exp()
        curves = lag_curve(cross.scaled(weights).map(lambda part: part.sum(-2)), _LAGS, 1)
        return (curves,)

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        curves = evidence[0] / evidence[0].abs().amax(-1, keepdim=True).clamp(min=1e-12)
        features = self.net(curves[:, None].contiguous(memory_format=torch.channels_last))
        delay = _LAGS / 2 * full_precision(self.output.forward)(features.float())
        lags = torch.arange(-reach, reach + 1, device=curves.device) / self.oversample
        return -0.5 * ((lags - delay) / _WIDTH).square()
