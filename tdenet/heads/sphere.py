"""Candidate directions, and the peaks of a map over them."""

from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.ops.angles import within_deg
from tdenet.ops.gradients import with_gradient_of

TOLERANCE_DEG = 10.0
"""A direction counts as right when it lies within this angle of the truth."""

# A peak must top this many nearest points, itself included. On the sphere that is the six around it
# and most of the next ring, so a ripple on a ridge is no peak.
_NEIGHBOURS = 12
# For its gradient, a map is flattened until its peak is at most this far over its mean. A sharper
# one would lie in one cell, and its mean would not move.
_GRADIENT_CONTRAST_NATS = 12.0
_EXCLUDED_NATS = 1e3


class Directions(NamedTuple):
    """The best sources first. Where a map has too few peaks, the rest have a NaN confidence."""

    vectors: Tensor
    """`(..., sources, 3)`, of unit length."""
    confidence: Tensor
    """`(..., sources)`: the map's probability within 10° of each."""
    log_probs: Tensor
    """`(..., directions)`: the map, over the points of the grid."""


class Grid(nn.Module):
    """Unit vectors `(directions, 3)`, in any arrangement."""

    points: Tensor
    neighbours: Tensor
    """`(directions, 12)`: the nearest points to each, itself first."""

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        _, nearest = KDTree(points).query(points, [*range(1, min(_NEIGHBOURS, len(points)) + 1)])
        self.register_buffer("points", points, persistent=False)
        self.register_buffer("neighbours", torch.from_numpy(nearest), persistent=False)

    def peaks(self, heights: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The points `(..., count)` of the highest local maxima, and whether each is one."""
        if count > 1:
            is_maximum = heights >= heights[..., self.neighbours].amax(-1)
            heights = heights.masked_fill(~is_maximum, -torch.inf)
        found = []
        for _ in range(count):
            height, cell = heights.max(-1)
            found.append((cell, height.isfinite()))
            taken = within_deg(self.points[cell], self.points, TOLERANCE_DEG)
            heights = heights.masked_fill(taken, -torch.inf)
        cells, exists = zip(*found, strict=True)
        return torch.stack(cells, dim=-1), torch.stack(exists, dim=-1)

    def with_confidence(self, vectors: Tensor, exists: Tensor, log_probs: Tensor) -> Directions:
        """Give `vectors` `(..., sources, 3)` their confidence."""
        near = within_deg(vectors, self.points, TOLERANCE_DEG)
        mass = (log_probs.exp()[..., None, :] * near).sum(-1).clamp(max=1)
        if log_probs.requires_grad:
            means = self._posterior_means(vectors.detach(), exists, log_probs)
            vectors = with_gradient_of(vectors, means)
        return Directions(vectors, mass.masked_fill(~exists, torch.nan), log_probs)

    def _posterior_means(self, vectors: Tensor, exists: Tensor, log_probs: Tensor) -> Tensor:
        """The mean direction of the part of the map that is nearest to each of `vectors`.

        A search has no gradient, so its answer takes that of this mean. Both move alike when the
        map shifts, and the mean also gains when a wrong peak falls.
        """
        contrast = (log_probs.amax(-1, keepdim=True) - log_probs.mean(-1, keepdim=True)).detach()
        softened = log_probs * (_GRADIENT_CONTRAST_NATS / contrast.clamp(min=1e-6)).clamp(max=1)
        cosines = (vectors @ self.points.T).masked_fill(~exists[..., None], -2)
        is_another_source = cosines < cosines.amax(-2, keepdim=True)
        weights = (softened[..., None, :] - _EXCLUDED_NATS * is_another_source).softmax(-1)
        return F.normalize(weights @ self.points, dim=-1)
