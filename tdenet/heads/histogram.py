"""Several sources, from the directions of many short frames."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.heads.sphere import TOLERANCE_DEG, Directions, Grid
from tdenet.ops.angles import within_deg

# The deviation of the density's kernel: half of the 10° within which a direction counts as right.
# Wider merges neighbouring sources; narrower splits one whose frames scatter.
_KERNEL_DEG = 5.0
# What a peak's height alone adds to its vote, beside a confidence of up to 1. More finds a source
# that is never the loudest, and side lobes with it.
_HEIGHT_VOTE = 0.1
# The share of a source's frames that go to its reflections. A cluster must outweigh that.
_REFLECTED_SHARE = 0.03
# Steps of mean shift. They start at a peak of the grid, near the mode, so few are needed.
_MEAN_SHIFT_STEPS = 8
_MIN_EXPONENT = -60  # Keeps the kernel clear of denormal numbers, which are slow.


class DirectionHistogram:
    """Adds up frames in constant memory.

    Sources that overlap still each dominate some frames, and one that never does is still a frame's
    second peak. So every peak votes: by its confidence, and a little by its height alone.
    """

    def __init__(self, grid: Grid, evidence: tuple[Tensor, ...] | None = None) -> None:
        self._grid = grid
        self._vector_sums = torch.zeros_like(grid.points)
        self._confidences = torch.zeros_like(grid.points[:, 0])
        if evidence is not None:
            self._vector_sums, self._confidences = evidence

    @property
    def evidence(self) -> tuple[Tensor, ...]:
        """The votes so far. Those of several histograms can be added, and given to a new one."""
        return self._vector_sums, self._confidences

    def add(self, frames: Directions, weights: Tensor) -> None:
        """Take `(frames, sources)` directions, and how much each frame `(frames,)` counts."""
        cells = (frames.vectors @ self._grid.points.T).argmax(-1)
        heights = frames.log_probs - frames.log_probs.amin(-1, keepdim=True)
        highest = heights.amax(-1, keepdim=True).clamp(min=1e-6)
        relative_height = (heights.gather(-1, cells) / highest).clamp(min=0)
        votes = (frames.confidence + _HEIGHT_VOTE * relative_height).nan_to_num() * weights[:, None]
        confidences = frames.confidence.nan_to_num() * weights[:, None]
        weighted_vectors = votes[..., None] * frames.vectors
        self._confidences.index_add_(0, cells.flatten(), confidences.flatten())
        self._vector_sums.index_add_(0, cells.flatten(), weighted_vectors.flatten(0, 1))

    def peaks(self, sources: int) -> Directions:
        """The densest clusters. A confidence says how far one stands above the next best."""
        has_votes = self._vector_sums.any(-1)
        sums = self._vector_sums[has_votes]
        weights, centres = sums.norm(dim=-1), F.normalize(sums, dim=-1)
        density = _kernel(self._grid.points, centres) @ weights + 1e-9
        cells, exists = self._grid.peaks(density, sources + 1)
        vectors = self._grid.points[cells]
        for _ in range(_MEAN_SHIFT_STEPS):
            vectors = F.normalize(_kernel(vectors, centres) @ sums + 1e-9 * vectors, dim=-1)
        near = within_deg(vectors, centres, TOLERANCE_DEG) & exists[:, None]
        mass = near.float() @ self._confidences[has_votes]
        # The last cluster is the one more than was asked for. The 1 is a frame's worth of doubt.
        margin = mass - mass[-1]
        confidence = (margin / (mass + 1 + _REFLECTED_SHARE * mass.max())).clamp(min=0)
        confidence = confidence.masked_fill(~near.any(-1), torch.nan)
        return Directions(vectors[:-1], confidence[:-1], (density / density.sum()).log())


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    """The von Mises-Fisher kernel `(n, m)` between unit vectors `(n, 3)` and `(m, 3)`."""
    exponent = (first @ second.T - 1) / math.radians(_KERNEL_DEG) ** 2
    return exponent.clamp(min=_MIN_EXPONENT).exp()
