"""The delay head: one delay from the scores of one pair."""

from typing import NamedTuple, get_args

import torch
from torch import Tensor, nn

from tdenet.errors import TdenetError
from tdenet.ops.curves import cumulative, mass_within, moving_sum, peak
from tdenet.scores import TOLERANCE, Decode, DelayScores
from tdenet.settings import unknown

# A cell with more than this probability holds the median, and the peak is sharper than the grid.
_SHARP_PROBABILITY = 0.5
# Of clusters that are equally dense, this much of a cell's own probability picks the middle one.
_TIE_BREAK = 1e-3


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
        peak_step = peak(log_probs)[..., None] + steps[0]
        if self.decode == "peak":
            return peak_step
        # Scores can be sharper than the grid. Their logarithm still says where in its cell the
        # peak lies, which sums over the cells cannot.
        highest, peak_cell = probs.max(-1, keepdim=True)
        is_sharp = highest > _SHARP_PROBABILITY
        if self.decode == "median":
            return torch.where(is_sharp, peak_step, _median(probs) + steps[0])

        def cluster(cell: Tensor) -> Tensor:
            """The probabilities of `cell` and of its two neighbours, and zero elsewhere."""
            return probs * ((steps - steps[0] - cell).abs() < 1.5)

        weights = probs
        if self.decode == "mode":
            density = moving_sum(probs, 1) + _TIE_BREAK * probs
            weights = cluster(density.argmax(-1, keepdim=True))
        correction = (cluster(peak_cell) * (peak_step - steps)).sum(-1, keepdim=True) * is_sharp
        moment = (weights * steps).sum(-1, keepdim=True) + correction
        return moment / weights.sum(-1, keepdim=True)


def _median(probs: Tensor) -> Tensor:
    """The median `(..., 1)` in cells, with each cell's probability spread evenly over it."""
    total = cumulative(probs)
    cell = (total[..., 1:-1] < 0.5).sum(-1, keepdim=True)
    share_of_cell = (0.5 - total.gather(-1, cell)) / probs.gather(-1, cell).clamp(min=1e-12)
    return cell - 0.5 + share_of_cell
