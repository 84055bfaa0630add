"""What the heads for known microphones share: their pairs, and scores that can be added up."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.scores import DelayScores

# An array thinner than this share of its length counts as flat.
_FLAT_SHARE = 0.01
# The search goes past the array's longest delay, by a share for a wrong speed of sound and by a
# time for the width of a peak.
_DELAY_MARGIN_FACTOR, _DELAY_MARGIN_S = 1.05, 1e-4
# A pair's scores are scaled to lie at most this far under their peak on average, so that one
# overconfident pair does not outweigh the rest.
_MAX_CONTRAST_NATS = 40.0
# Beyond this far under its peak, a score falls only logarithmically. Lower forgives a pair that
# heard a reflection; higher keeps more of what the right pairs rule out.
_TAIL_NATS = 6.0
TILT = 0.2
"""A part of a unit vector that is smaller, about 12°, is taken for a slight tilt of the array."""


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
        self.rank = int((sizes > _FLAT_SHARE * sizes[0]).sum())
        """1 for a line, 2 for a plane, 3 for any other array."""
        self.aperture = float(torch.pdist(points).max())
        self.max_delay = _DELAY_MARGIN_FACTOR * self.aperture / speed + _DELAY_MARGIN_S
        self.register_buffer("offsets", (points - self.centre).float(), persistent=False)
        pairs = torch.combinations(torch.arange(len(points)))
        self.register_buffer("pairs", pairs, persistent=False)
        axes = torch.stack([usual_side(axis) for axis in axes])
        self.register_buffer("axes", axes.float(), persistent=False)

    def robust_scores(self, scores: DelayScores) -> Tensor:
        """Log-likelihoods with heavy tails, which peak at 0, so that no pair can veto the rest."""
        if scores.log_probs.shape[-2:-1] != self.pairs.shape[:1]:
            raise TdenetError(f"the scores need a row for each of {len(self.pairs)} pairs")
        deficit = scores.log_probs.amax(-1, keepdim=True) - scores.log_probs
        contrast = deficit.mean(-1, keepdim=True).clamp(min=_MAX_CONTRAST_NATS)
        deficit = deficit * (_MAX_CONTRAST_NATS / contrast)
        return -_TAIL_NATS * (deficit / _TAIL_NATS).log1p()


def usual_side(axis: Tensor) -> Tensor:
    """`axis` or its opposite: whichever points up, or else ahead, or else to the left."""
    ahead, left, up = axis
    return axis * next(part.sign() for part in (up, ahead, left) if part.abs() > TILT)
