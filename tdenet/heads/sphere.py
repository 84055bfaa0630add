"""Candidate directions, and the peaks of a map over them."""

from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from tdenet.ops.angles import within_deg

TOLERANCE_DEG = 10.0
"""A direction counts as right when it lies within this angle of the truth."""

# A peak must top this many nearest points, itself included. On the sphere that is the six around it
# and most of the next ring, so a ripple on a ridge is no peak.
_NEIGHBOURS = 12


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
        return Directions(vectors, mass.masked_fill(~exists, torch.nan), log_probs)
