"""The direction head: a steered response over the delay scores of all pairs."""

import functools
import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.heads.direction_search import DirectionSearch
from tdenet.heads.sphere import TOLERANCE_DEG, Directions
from tdenet.ops.angles import within_deg
from tdenet.ops.curves import moving_max, sample, sample_cubic
from tdenet.scores import DelayScores

_STEPS_DEG, _SPARE = (1.0, 3.2), 2
_PULLS, _PULL_S, _PULL_NATS = 6, 2e-5, 1.0


class DirectionHead(DirectionSearch):
    """Finds distant sources, for microphones at `positions` `(microphones, 3)` in metres.

    With `elevation_deg`, it searches the azimuth alone.
    """

    shrinks: Tensor

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        *,
        speed: float = SPEED_OF_SOUND,
        elevation_deg: float | None = None,
    ) -> None:
        super().__init__(positions, speed, elevation_deg, _STEPS_DEG)
        # Reverberation pulls all delays towards zero. A search of the sphere takes that for height,
        # but in a ring around a small array it would turn the azimuth, so shorter delays are tried.
        is_ring = self.rank > 1 and not self.resolves_elevation
        shrinks = 1 - torch.arange(_PULLS if is_ring else 1) * _PULL_S * speed / self.aperture
        self.register_buffer("shrinks", shrinks[shrinks > 0.1], persistent=False)

    def forward(self, scores: DelayScores, sources: int = 1) -> Directions:
        """The strongest peaks of the response to the scores `(..., pairs, lags)` of `pairs`."""
        soft = self.soften(scores)
        # A peak that is narrower than the grid must not fall between its points.
        slack = math.radians(self.step_deg / 2) * self.aperture / self.speed / scores.step
        lags = self.baselines @ (self.shrinks[:, None, None] * self.grid.points).flatten(0, 1).T
        lags = (lags / scores.step + scores.reach).expand(*soft.shape[:-1], -1)
        response = (
            sample(moving_max(soft, int(slack)), lags)
            .sum(-2)
            .unflatten(-1, (len(self.shrinks), -1))
        )
        response, pulls = (
            response - _PULL_NATS * torch.arange(len(self.shrinks), device=soft.device)[:, None]
        ).max(-2)
        places, exists = self.grid.peaks(response, sources + _SPARE * (sources > 1))
        vectors, shrinks = self.grid.points[places], self.shrinks[pulls.gather(-1, places)]
        zoom, rounds = (3, 3) if self.is_sphere else (20, 1)
        for number in range(rounds):
            pooled = moving_max(soft, int(slack / zoom ** (number + 1)))
            height = functools.partial(self._height, pooled, scores, shrinks[..., None, None])
            vectors = self.refine(vectors, self.step_deg / zoom**number, height, zoom)
        # Two peaks of the grid, on one ridge, may have climbed to the same top.
        exists = exists & ~within_deg(vectors, vectors, TOLERANCE_DEG).tril(-1).any(-1)
        kept = (~exists).int().argsort(stable=True)[..., :sources]
        vectors, exists = vectors.take_along_dim(kept[..., None], -2), exists.gather(-1, kept)
        # Pairs share microphones, so only as many of them as there are microphones are news.
        log_probs = (response * min(len(self.offsets) / len(self.pairs), 1)).log_softmax(-1)
        return self.grid.with_confidence(vectors, exists, log_probs)

    def _height(self, soft: Tensor, like: DelayScores, shrinks: Tensor, tried: Tensor) -> Tensor:
        lags = self.baselines @ (shrinks * tried).flatten(-3, -2).mT / like.step + like.reach
        return sample_cubic(soft, lags).sum(-2).view(tried.shape[:-1])
