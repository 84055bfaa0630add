"""Several sources, from the directions of many short frames."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.heads.sphere import TOLERANCE_DEG, Directions, Grid
from tdenet.ops.angles import within_deg

_KERNEL_DEG = 5.0
_RUNNER_UP = 0.1
_STRAY = 0.03  # The share of a source's frames that go to its reflections.
_SHIFTS = 8


class DirectionHistogram:
    """Adds up frames in constant memory.

    Sources that overlap still each rule some frames, and one that never does is still a frame's
    second peak. So every peak votes: by its confidence, and a little by its height alone.
    """

    def __init__(self, grid: Grid, evidence: tuple[Tensor, ...] | None = None) -> None:
        self._grid = grid
        self._sums = torch.zeros_like(grid.points)
        self._sure = torch.zeros_like(grid.points[:, 0])
        if evidence is not None:
            self._sums, self._sure = evidence

    @property
    def evidence(self) -> tuple[Tensor, ...]:
        """The votes so far. Those of several histograms can be added, and given to a new one."""
        return self._sums, self._sure

    def add(self, frames: Directions, weights: Tensor) -> None:
        """Take `(frames, sources)` directions, and how much each frame `(frames,)` counts."""
        cells = (frames.vectors @ self._grid.points.T).argmax(-1)
        above = frames.log_probs - frames.log_probs.amin(-1, keepdim=True)
        height = (above.gather(-1, cells) / above.amax(-1, keepdim=True).clamp(min=1e-6)).clamp(
            min=0
        )
        votes = (frames.confidence + _RUNNER_UP * height).nan_to_num() * weights[:, None]
        self._sure.index_add_(
            0, cells.flatten(), (frames.confidence.nan_to_num() * weights[:, None]).flatten()
        )
        self._sums.index_add_(0, cells.flatten(), (votes[..., None] * frames.vectors).flatten(0, 1))

    def peaks(self, sources: int) -> Directions:
        """The densest clusters. A confidence says how far one stands above the next best."""
        has_votes = self._sums.any(-1)
        sums = self._sums[has_votes]
        weights, voters = sums.norm(dim=-1), F.normalize(sums, dim=-1)
        density = _kernel(self._grid.points, voters) @ weights + 1e-9
        places, exists = self._grid.peaks(density, sources + 1)
        vectors = self._grid.points[places]
        for _ in range(_SHIFTS):
            vectors = F.normalize(_kernel(vectors, voters) @ sums + 1e-9 * vectors, dim=-1)
        near = within_deg(vectors, voters, TOLERANCE_DEG) & exists[:, None]
        mass = near.float() @ self._sure[has_votes]
        confidence = ((mass - mass[-1]) / (mass + 1 + _STRAY * mass.max())).clamp(min=0)
        confidence = confidence.masked_fill(~near.any(-1), torch.nan)
        return Directions(vectors[:-1], confidence[:-1], (density / density.sum()).log())


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    return ((first @ second.T - 1) / math.radians(_KERNEL_DEG) ** 2).clamp(min=-60).exp()
