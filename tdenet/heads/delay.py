"""The delay head: one delay from the scores of one pair."""

from typing import NamedTuple, get_args

import torch
from torch import Tensor, nn

from tdenet.errors import TdenetError
from tdenet.ops.curves import cumulative, mass_within, moving_sum, peak
from tdenet.scores import TOLERANCE, Decode, DelayScores
from tdenet.settings import unknown


class Delay(NamedTuple):
    """Each `(...)`: the delay, the scores' probability within 0.1 ms of it, and their spread."""

    seconds: Tensor
    mass: Tensor
    spread: Tensor
    """The expected absolute error in seconds, if the scores are to be believed."""


class DelayHead(nn.Module):
    """Decodes scores by their peak, mean, median or mode.

    The median minimises the expected absolute error and the mean the squared one; the peak is the
    likeliest to be exactly right. The mode is the paper's: the mean of the densest cluster.
    """

    def __init__(self, decode: Decode = "median") -> None:
        super().__init__()
        if decode not in get_args(Decode):
            raise TdenetError(unknown("decoding", decode, get_args(Decode)))
        self.decode = decode

    def forward(self, scores: DelayScores) -> Delay:
        probs = scores.log_probs.exp()
        cells = torch.arange(probs.shape[-1], device=probs.device, dtype=probs.dtype)
        position = self._position(scores.log_probs, probs, cells - scores.reach) + scores.reach
        mass = mass_within(probs, position, TOLERANCE / scores.step).clamp(0, 1)
        spread = (probs * (cells - position).abs()).sum(-1) * scores.step
        return Delay((position[..., 0] - scores.reach) * scores.step, mass[..., 0], spread)

    def _position(self, log_probs: Tensor, probs: Tensor, steps: Tensor) -> Tensor:
        """The answer `(..., 1)` in steps from zero."""
        summit = peak(log_probs)[..., None] + steps[0]
        if self.decode == "peak":
            return summit
        # Scores can be sharper than the grid. Their logarithm still says where in its cell the
        # peak lies, which sums over the cells cannot.
        height, best = probs.max(-1, keepdim=True)
        is_sharp = height > 0.5
        if self.decode == "median":
            return torch.where(is_sharp, summit, _median(probs) + steps[0])

        def around(cell: Tensor) -> Tensor:
            return probs * ((steps - steps[0] - cell).abs() < 1.5)

        voters = probs
        if self.decode == "mode":
            voters = around((moving_sum(probs, 1) + 1e-3 * probs).argmax(-1, keepdim=True))
        correction = (around(best) * (summit - steps)).sum(-1, keepdim=True) * is_sharp
        return ((voters * steps).sum(-1, keepdim=True) + correction) / voters.sum(-1, keepdim=True)


def _median(probs: Tensor) -> Tensor:
    total = cumulative(probs)
    cell = (total[..., 1:-1] < 0.5).sum(-1, keepdim=True)
    return cell - 0.5 + (0.5 - total.gather(-1, cell)) / probs.gather(-1, cell).clamp(min=1e-12)
