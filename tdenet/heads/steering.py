"""What the heads for known microphones share: their pairs, and scores that can be added up."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.scores import DelayScores

_FLAT = 0.01  # An array thinner than this share of its length counts as flat.
_MAX_CONTRAST = 40.0
_TAIL = 6.0


class ArrayHead(nn.Module):
    """A head for microphones at `positions` `(microphones, 3)`, in metres.

    It takes scores `(..., pairs, lags)`, a row for each of `pairs`, that cover `max_delay`.
    """

    offsets: Tensor
    """The positions around their centre, which keeps the digits of map coordinates."""
    pairs: Tensor
    axes: Tensor
    """`(3, 3)`: the array's own axes as rows, the longest first."""

    def __init__(self, positions: ArrayLike | Tensor, speed: float = SPEED_OF_SOUND) -> None:
        super().__init__()
        points = torch.as_tensor(positions, dtype=torch.float64, device="cpu")
        if points.ndim != 2 or points.shape[1] != 3 or len(points) < 2:
            raise TdenetError(f"positions must be (microphones, 3), not {tuple(points.shape)}")
        self.centre, self.speed = points.mean(0), speed
        _, sizes, axes = torch.linalg.svd(points - self.centre)
        self.rank = int((sizes > _FLAT * sizes[0]).sum())
        """1 for a line, 2 for a plane, 3 for any other array."""
        self.aperture = float(torch.pdist(points).max())
        self.max_delay = 1.05 * self.aperture / speed + 1e-4
        self.register_buffer("offsets", (points - self.centre).float(), persistent=False)
        self.register_buffer("pairs", torch.combinations(torch.arange(len(points))), False)
        self.register_buffer("axes", torch.stack([usual_side(a) for a in axes]).float(), False)

    def soften(self, scores: DelayScores) -> Tensor:
        """Log-likelihoods with heavy tails, which peak at 0, so that no pair can veto the rest."""
        if scores.log_probs.shape[-2:-1] != self.pairs.shape[:1]:
            raise TdenetError(f"the scores need a row for each of {len(self.pairs)} pairs")
        deficit = scores.log_probs.amax(-1, keepdim=True) - scores.log_probs
        deficit = deficit * (
            _MAX_CONTRAST / deficit.mean(-1, keepdim=True).clamp(min=_MAX_CONTRAST)
        )
        return -_TAIL * (deficit / _TAIL).log1p()


def usual_side(axis: Tensor) -> Tensor:
    """`axis` or its opposite: whichever points up, or else ahead, or else to the left."""
    return axis * next(axis[k].sign() for k in (2, 0, 1) if axis[k].abs() > 0.2)
