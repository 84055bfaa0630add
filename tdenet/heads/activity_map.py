"""The first half of the tracking head: from the activities of pairs to detections in a frame."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from tdenet.activity import LAG_STEP, LAGS, PAIR_DELAYS_S, SPAN, peak_width
from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.heads.direction_search import DirectionSearch
from tdenet.ops.baffle import longest_path_difference, path_around_sphere
from tdenet.ops.curves import sample_cubic

MAX_DETECTIONS = 6
"""In one frame. The network has heard up to four sources at once."""

# The grid's spacing on a ring and on the sphere. A source's peak is at least 3.4° wide.
_STEPS_DEG = (1.5, 3.6)
# All pairs of eight microphones. The cost grows with the pairs, and further ones add little.
_MAX_PAIRS = 28
# Talkers come this near. The pairs of a wide array then see them in different directions, so it
# also searches over distance, in steps that move no pair's peak by more than its width.
_NEAREST_M = 1.0
_MAX_DISTANCES = 6
# No pair counts as surer than this that a lag is empty, or one blocked pair would veto a source.
_MIN_ACTIVITY = 0.004
# A peak is refined to the mean of its neighbours, weighted by this power of their height. Higher
# snaps to the grid; lower leans towards other sources.
_CENTROID_POWER = 8.0
_SPHERE_TOLERANCE = 0.15  # How far a microphone may lie off the sphere, in radii.


class Detections(NamedTuple):
    """The peaks of a frame's map, or of several along a first axis. The strongest comes first."""

    vectors: np.ndarray
    """`(peaks, 3)`, of unit length."""
    strengths: np.ndarray
    """`(peaks,)`: the geometric mean of the pairs' activities there. A missing peak has 0."""
    overlaps: np.ndarray
    """`(peaks, peaks, pairs)`: from 0 to 1, how far two share their lag in each pair."""


class ActivityMap(DirectionSearch):
    """The geometric mean of the pairs' activities, over a grid of directions.

    `on_sphere` says that the microphones lie on a rigid sphere, or are the ears of a head. Pairs
    whose longest delay is over `max_pair_delay` seconds are left out.
    """

    max_delays: Tensor
    """`(pairs,)`, in seconds."""
    shares: Tensor
    """`(distances, directions, pairs)`: each candidate's lag, as a share of the longest."""
    steering: Tensor
    """`(pairs * LAGS, distances * directions)`: it reads and adds the pairs' values there."""

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        *,
        speed: float = SPEED_OF_SOUND,
        elevation_deg: float | None = None,
        on_sphere: bool = False,
        max_pair_delay: float = math.inf,
    ) -> None:
        super().__init__(positions, speed, elevation_deg, _STEPS_DEG)
        usable = self.baselines.norm(dim=-1) <= max_pair_delay
        if self._axes_spanned(usable) < self.rank:
            raise TdenetError(
                f"this method takes pairs of up to {max_pair_delay * speed:.1f} m, and the array "
                f"is {self.aperture:.1f} m across; use --method gcc-phat"
            )
        chosen = usable.nonzero()[_varied_pairs(self.baselines[usable]), 0]
        self.pairs, self.baselines = self.pairs[chosen], self.baselines[chosen]
        arrivals, max_paths = self._around_sphere() if on_sphere else self._in_free_air()
        max_paths = max_paths.clamp(min=PAIR_DELAYS_S[0] * speed)
        first, second = arrivals[..., self.pairs].unbind(-1)
        shares = (second - first) / max_paths
        positions_on_lags = ((shares + SPAN) / LAG_STEP).flatten(0, 1).T
        unit_curves = torch.eye(LAGS)
        steering = [sample_cubic(unit_curves, row.expand(LAGS, -1)) for row in positions_on_lags]
        self.register_buffer("max_delays", max_paths / speed, persistent=False)
        self.register_buffer("shares", shares, persistent=False)
        self.register_buffer("steering", torch.cat(steering), persistent=False)
        self.measured_axes = self.axes[: self.rank].double().numpy()
        """`(rank, 3)`: a direction's parts along these are all that the array can measure."""
        self._elevation_deg = elevation_deg
        self._side = self.mirror.double().numpy()
        # A pair's delay only grows with the cosine to its axis, on a sphere too.
        cosines = (self.grid.points @ F.normalize(self.baselines[0], dim=0)).sort()
        self._pair_delays = (
            cosines.values.numpy(),
            (shares[0, cosines.indices, 0] * self.max_delays[0]).numpy(),
        )
        self._pair_axis = F.normalize(self.baselines[0], dim=0).double().numpy()

    def direction_at(self, position: np.ndarray) -> np.ndarray:
        """The direction `(3,)` on the reported side whose `measured_axes` parts are `position`."""
        vector = position @ self.measured_axes
        if self._elevation_deg is not None:
            elevation = math.radians(self._elevation_deg)
            vector = vector * [1, 1, 0] / math.cos(elevation)
        length = np.linalg.norm(vector)
        side = self._side if self.resolves_azimuth else np.array([1.0, 0, 0])
        if length < 1 and side.any():
            vector = vector + side * math.sqrt(1 - length**2)
        return vector / max(np.linalg.norm(vector), 1e-12)

    def angles_of(self, direction: np.ndarray) -> tuple[float | None, float | None]:
        """Its azimuth and elevation in degrees, or None for one that the array cannot tell."""
        x, y, z = direction.tolist()
        azimuth = math.degrees(math.atan2(y, x)) if self.resolves_azimuth else None
        if not self.resolves_elevation:
            return azimuth, self._elevation_deg
        return azimuth, math.degrees(math.atan2(z, math.hypot(x, y)))

    def lateral_angle_and_delay(self, direction: np.ndarray) -> tuple[float, float]:
        """For the first pair: degrees from broadside towards its channel 0, and seconds."""
        cosine = float(np.clip(direction @ self._pair_axis, -1, 1))
        return math.degrees(math.asin(cosine)), float(np.interp(cosine, *self._pair_delays))

    def is_mirrored(self, heard: Tensor) -> list[bool]:
        """For each frame of `heard` `(frames, pairs)`: do its pairs lack an axis of the array?"""
        if heard.all():
            return [False] * len(heard)
        ranks = self._axes_spanned(heard)
        is_mirrored: list[bool] = ((ranks > 0) & (ranks < self.rank)).tolist()
        return is_mirrored

    def forward(self, activity: Tensor, heard: Tensor) -> Detections:
        """`activity` is `(frames, pairs, LAGS)`, and `heard` `(frames, pairs)` says which count."""
        weights = heard / heard.sum(-1, keepdim=True).clamp(min=1)
        log_activity = activity.clamp(min=_MIN_ACTIVITY).log() * weights[..., None]
        by_distance = (log_activity.flatten(1) @ self.steering).unflatten(1, (len(self.shares), -1))
        response, distances = by_distance.max(1)

        # The highest of each point's neighbours, with no copy of them all.
        around = F.embedding_bag(self.grid.neighbours, response.T.contiguous(), mode="max").T
        count = min(MAX_DETECTIONS, response.shape[1])
        heights, cells = response.masked_fill(response < around, -torch.inf).topk(count)
        neighbours = self.grid.neighbours[cells]
        nearby = response.gather(1, neighbours.flatten(1)).view_as(neighbours)
        centroid = (_CENTROID_POWER * nearby).softmax(-1)[..., None, :] @ self.grid.points[
            neighbours
        ]
        vectors = F.normalize(centroid[..., 0, :], dim=-1)
        strengths = heights.exp().clamp(max=1) * heard.any(-1, keepdim=True)

        lags = self.shares[distances.gather(1, cells), cells] / peak_width(self.max_delays)
        overlaps = (-(lags[:, :, None] - lags[:, None]).square() / 4).exp()
        return Detections(*(part.double().cpu().numpy() for part in (vectors, strengths, overlaps)))

    def _axes_spanned(self, chosen: Tensor) -> Tensor:
        """`(...)`: how many axes the pairs that are `chosen` `(..., pairs)` measure."""
        ranks: Tensor = torch.linalg.matrix_rank(self.baselines * chosen[..., None], rtol=1e-3)
        return ranks

    def _in_free_air(self) -> tuple[Tensor, Tensor]:
        """The paths `(distances, directions, microphones)`, and each pair's longest difference."""
        first, second = self.offsets[self.pairs].unbind(1)
        spacings = (first - second).norm(dim=-1)
        widths = peak_width(spacings / self.speed)
        parallax = float(((first + second).norm(dim=-1) / 2 / widths).max()) / _NEAREST_M
        count = min(max(math.floor(parallax), 1), _MAX_DISTANCES)
        if count == 1:
            return -(self.grid.points @ self.offsets.T)[None], spacings
        nearest = max(_NEAREST_M, self.aperture)
        distances = nearest * count / (torch.arange(count) + 0.5)
        sources = distances[:, None, None, None] * self.grid.points[:, None]
        return (sources - self.offsets).norm(dim=-1), spacings

    def _around_sphere(self) -> tuple[Tensor, Tensor]:
        """Like `_in_free_air`. Of the spheres through the microphones, it takes the smallest."""
        offsets = self.offsets.double()
        axes = self.axes[: self.rank].double()
        squares = offsets.square().sum(-1, keepdim=True)
        centre = (
            torch.linalg.lstsq(2 * offsets @ axes.T, squares - squares.mean()).solution.T @ axes
        )
        radii = (offsets - centre).norm(dim=-1)
        radius = float(radii.mean())
        if (radii - radius).abs().max() > _SPHERE_TOLERANCE * radius:
            raise TdenetError("the microphones do not lie on a sphere")
        normals = F.normalize(offsets - centre, dim=-1).float()
        separations = normals[self.pairs].prod(1).sum(-1).clamp(-1, 1).acos()
        paths = path_around_sphere(self.grid.points @ normals.T)
        return radius * paths[None], radius * longest_path_difference(separations)


def _varied_pairs(baselines: Tensor) -> list[int]:
    """The numbers of up to `_MAX_PAIRS` of `(pairs, 3)`, each unlike those taken before it."""
    if len(baselines) <= _MAX_PAIRS:
        return list(range(len(baselines)))
    # A close pair is much like no pair at all, so the distances start as those from zero.
    distances, chosen = baselines.norm(dim=-1), []
    for _ in range(_MAX_PAIRS):
        best = int(distances.argmax())
        chosen.append(best)
        for sign in (1, -1):
            distances = distances.minimum((baselines + sign * baselines[best]).norm(dim=-1))
        distances[best] = -1
    return sorted(chosen)
