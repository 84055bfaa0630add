"""The level-difference baseline: the source is on the side of the louder channel."""

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.ops.filters import band_pass
from tdenet.scores import DelayScores, Search

_SECONDS_PER_DB = 7e-5  # A head's 10 dB at the side, where its delay is 0.7 ms.
_STEP, _WIDTH = 2.5e-5, 2e-4


class Iid(Estimator, kind="iid"):
    """Gives a delay in proportion to the level difference. Only its sign means much."""

    decode = "peak"
    hears_level = True

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        pairs = band_pass(pairs, search.rate, search.band) if search.band else pairs
        return (pairs.square().sum(-1),)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        decibels = 10 * evidence[0].clamp(min=1e-36).log10()
        delay = _SECONDS_PER_DB * (decibels[:, :1] - decibels[:, 1:])
        reach = search.reach(_STEP)
        lags = torch.arange(-reach, reach + 1, device=delay.device) * _STEP
        return DelayScores.from_logits(-0.5 * ((lags - delay) / _WIDTH).square(), _STEP)
