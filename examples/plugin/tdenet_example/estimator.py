"""A classic estimator."""

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet import DelayScores, Search, Settings
from tdenet.estimators import Estimator


class SignCorrelation(Estimator, kind="sign-correlation"):
    """Polarity-coincidence correlation: how often the slopes of the two channels have one sign."""

    class Options(Settings):
        sharpness: float = 1.0
        """Nats for each deviation by which a lag stands above chance."""

    decode = "peak"

    def gather(self, pairs: Tensor, search: Search) -> tuple[Tensor, ...]:
        first, second = pairs.diff().sign().unbind(1)
        reach = search.reach(1 / search.rate)
        shifted = F.pad(second, (reach, reach)).unfold(-1, first.shape[-1], 1)
        return torch.einsum("bt,blt->bl", first, shifted), first.abs().sum(-1, keepdim=True)

    def score(self, evidence: tuple[Tensor, ...], search: Search) -> DelayScores:
        coincidences, samples = evidence
        deviations = coincidences / samples.clamp(min=1).sqrt()
        return DelayScores.from_logits(self.options.sharpness * deviations, 1 / search.rate)
