"""The direction head: a steered response over the delay scores of all pairs."""

import functools
import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from tdenet.air import SPEED_OF_SOUND
from tdenet.heads.direction_search import DirectionSearch
from tdenet.heads.sphere import TOLERANCE_DEG, Directions
from tdenet.ops.angles import within_deg
from tdenet.ops.curves import moving_max, sample, sample_cubic
from tdenet.scores import DelayScores

# The grid's spacing on a ring and on the sphere: 360 and 4,000 directions. Its peaks are refined,
# so it need only tell them apart, and a finer one costs time for each pair and frame.
_STEPS_DEG = (1.0, 3.2)
# The zoom and the rounds of that refinement. A round on the sphere costs the square of its zoom,
# so it takes several small ones. They end at steps of 0.05° and 0.12°.
_RING_REFINEMENT, _SPHERE_REFINEMENT = (20, 1), (3, 3)
# Peaks that are refined beyond those asked for, since two may turn out to be one.
_SPARE_PEAKS = 2

# Reverberation biases all delays towards zero. A search of the sphere takes that for height, but in
# a ring around a small array it would turn the azimuth. So a ring also tries its delays scaled
# down: this many scales, each of which shortens the longest delay by a further step, up to 0.1 ms.
_DELAY_SCALES, _SCALE_STEP_S = 6, 2e-5
# Each step down costs this much, so that the true scale wins where it fits as well.
_SCALE_PENALTY_NATS = 1.0
# Under this scale, all directions have about the same delays.
_MIN_DELAY_SCALE = 0.1
# A housing or a rough survey makes delays longer than any direction has, and a sharp peak would
# be missed. So the directions with the longest delays also try as many scales above 1.
# On the sphere each costs more than one down, or two sources would bend each other's directions.
_SPHERE_STRETCH_NATS = 3.0

# On a flat array, shorter delays are a higher source. In simulated rooms they shrink by the share
# of the sound that is reflected, times the square of this over the array's longest delay.
_SHRINK_S = 1.35e-4
# For the sum over the elevations that the source may have.
_MIN_SHRINK, _ELEVATION_STEPS = 1e-4, 64


class DirectionHead(DirectionSearch):
    """Finds distant sources, for microphones at `positions` `(microphones, 3)` in metres.

    With `elevation_deg`, it searches the azimuth alone.
    """

    delay_scales: Tensor
    stretches: Tensor
    """The scales from 1 up that are tried for the grid's points in `outermost`."""
    outermost: Tensor

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        *,
        speed: float = SPEED_OF_SOUND,
        elevation_deg: float | None = None,
    ) -> None:
        super().__init__(positions, speed, elevation_deg, _STEPS_DEG)
        self._is_ring = self.rank > 1 and not self.resolves_elevation
        steps = torch.arange(_DELAY_SCALES) * _SCALE_STEP_S * speed / self.aperture
        scales = 1 - (steps if self._is_ring else steps[:1])
        self.register_buffer("delay_scales", scales[scales > _MIN_DELAY_SCALE], persistent=False)
        # Every direction of a solid array is outermost, and that many would cost too much time.
        is_solid = self.rank == 3 and self.is_sphere
        self.register_buffer("stretches", 1 + (steps[:1] if is_solid else steps), persistent=False)
        spanned = (self.grid.points @ self.axes[: self.rank].T).norm(dim=-1)
        is_outermost = spanned > spanned.max() * math.cos(math.radians(self.step_deg))
        self.register_buffer("outermost", is_outermost.nonzero()[:, 0], persistent=False)

    def forward(self, scores: DelayScores, sources: int = 1) -> Directions:
        """The strongest peaks of the response to the scores `(..., pairs, lags)` of `pairs`."""
        curves = self.robust_scores(scores)
        # A peak that is narrower than the grid must not fall between its points, so each curve is
        # widened by the lags that half a step of the grid spans.
        cell_lags = math.radians(self.step_deg / 2) * self.aperture / self.speed / scores.step
        response, best_scales = self._grid_response(moving_max(curves, int(cell_lags)), scores)
        peak_count = sources + _SPARE_PEAKS if sources > 1 else sources
        cells, exists = self.grid.peaks(response, peak_count)
        vectors = self.grid.points[cells]
        scales = best_scales.gather(-1, cells)[..., None, None]

        zoom, rounds = _SPHERE_REFINEMENT if self.is_sphere else _RING_REFINEMENT
        for number in range(rounds):
            widened = moving_max(curves, int(cell_lags / zoom ** (number + 1)))
            response_at = functools.partial(self._response_at, widened, scores, scales)
            vectors = self.refine(vectors, self.step_deg / zoom**number, response_at, zoom)
        if not self._is_ring:  # Longer delays must not be traded for a step out of the plane.
            is_stretched = scales[..., 0] > 1
            height = (vectors @ self.mirror)[..., None] * is_stretched
            vectors = F.normalize(vectors - height * self.mirror, dim=-1)

        # Two peaks of the grid, on one ridge, may have been refined to the same maximum.
        repeats_stronger = within_deg(vectors, vectors, TOLERANCE_DEG).tril(-1).any(-1)
        exists = exists & ~repeats_stronger
        kept = (~exists).int().argsort(stable=True)[..., :sources]
        vectors, exists = vectors.take_along_dim(kept[..., None], -2), exists.gather(-1, kept)
        # Pairs share microphones, so only about as many are independent as there are microphones.
        independent_share = min(len(self.offsets) / len(self.pairs), 1)
        log_probs = (response * independent_share).log_softmax(-1)
        return self.grid.with_confidence(vectors, exists, log_probs)

    def height_confidence(self, vectors: Tensor, reflected_share: Tensor) -> Tensor:
        """The probability `(...)` that reflections have lifted `(..., 3)` by under 10°.

        They shorten all delays, which a flat array takes for height over its plane. The loss is
        taken to be exponential, and all true heights to be alike beforehand.
        """
        if not (self.is_sphere and self.rank == 2):
            return torch.ones_like(vectors[..., 0])
        shrink = reflected_share * (_SHRINK_S * self.speed / self.aperture) ** 2 + _MIN_SHRINK
        found = (vectors @ self.mirror).clamp(0, 1).asin()[..., None]
        true = found * torch.linspace(0, 1, _ELEVATION_STEPS, device=vectors.device)
        posterior = ((found.cos() - true.cos()) / shrink[..., None]).softmax(-1)
        return (posterior * (found - true < math.radians(TOLERANCE_DEG))).sum(-1)

    def _grid_response(self, curves: Tensor, scores: DelayScores) -> tuple[Tensor, Tensor]:
        """The steered response `(..., directions)`, and the delay scale that gives each."""
        points, outermost = self.grid.points, self.outermost
        response, scales = self._best_scale(
            curves, scores, points, self.delay_scales, _SCALE_PENALTY_NATS
        )
        if len(self.stretches) > 1:
            penalty = _SPHERE_STRETCH_NATS if self.is_sphere else _SCALE_PENALTY_NATS
            stretched, stretches = self._best_scale(
                curves, scores, points[outermost], self.stretches, penalty
            )
            is_better = stretched > response[..., outermost]
            response[..., outermost] = stretched.where(is_better, response[..., outermost])
            scales[..., outermost] = stretches.where(is_better, scales[..., outermost])
        return response, scales

    def _best_scale(
        self, curves: Tensor, scores: DelayScores, points: Tensor, scales: Tensor, penalty: float
    ) -> tuple[Tensor, Tensor]:
        """The response `(..., points)` at the best of `scales`, which lead from 1, and that."""
        scaled_points = (scales[:, None, None] * points).flatten(0, 1)
        lags = self.baselines @ scaled_points.T / scores.step + scores.reach
        summed = sample(curves, lags.expand(*curves.shape[:-1], -1)).sum(-2)
        by_scale = summed.unflatten(-1, (len(scales), -1))
        penalties = penalty * torch.arange(len(scales), device=curves.device)
        response, best = (by_scale - penalties[:, None]).max(-2)
        return response, scales[best]

    def _response_at(
        self, curves: Tensor, scores: DelayScores, scales: Tensor, candidates: Tensor
    ) -> Tensor:
        """The response `(..., peaks, candidates)` at unit vectors `(..., peaks, candidates, 3)`."""
        scaled = (scales * candidates).flatten(-3, -2)
        lags = self.baselines @ scaled.mT / scores.step + scores.reach
        return sample_cubic(curves, lags).sum(-2).view(candidates.shape[:-1])
