"""The interaural intensity difference (IID) baseline: the source is on the louder side."""

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.ops.filters import band_pass
from tdenet.scores import DelayScores, Search

_SECONDS_PER_DB = 7e-5  # A head's 10 dB at the side, where its delay is 0.7 ms.
# The scores are a Gaussian that is 3 dB wide, since a level says little, on a grid well inside it.
_STEP_S, _DEVIATION_S = 2.5e-5, 2e-4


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
        reach = search.reach(_STEP_S)
        lags = torch.arange(-reach, reach + 1, device=delay.device) * _STEP_S
        return DelayScores.from_logits(-0.5 * ((lags - delay) / _DEVIATION_S).square(), _STEP_S)
