"""The position head: one source near the microphones, and how well they pin it down."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from torch import Tensor
from torch.nn import functional as F

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.heads.steering import ArrayHead, usual_side
from tdenet.ops.curves import moving_max, peak
from tdenet.ops.gradients import with_gradient_of
from tdenet.scores import DelayScores

# The first grid has this many cells from the centre to the edge: 14,000 in three dimensions.
_FIRST_CELLS = 12
# The cells that each level of the search divides. Fewer may drop the source while cells are coarse.
_BEAM_WIDTH = 1500
# Surveys, wind and the temperature put paths off by up to this share of the array.
_TOLERANCE_SHARE = 0.01
# No delay is trusted more finely, however well the pairs agree. In air it is 1.4 mm.
_MIN_ERROR_S = 4e-6
# A flat array's source leaves the plane only if that cuts the squared residual by this factor. A
# height always fits a little better, since it is one more unknown.
_HEIGHT_GAIN = 30.0
# Nor does it leave for residuals under this share of the tolerance, which a survey explains.
_NEGLIGIBLE_SHARE = 0.1
# By default the search reaches this many apertures, beyond which the wavefront is too flat to give
# a distance, and at least across a room.
_REACH_APERTURES, _MIN_REACH_M = 6, 5.0
_MAX_REACH_M = 1e5  # Beyond it, float32 no longer holds a path to the centimetre.
# A pair's peak is looked for within this many tolerances of the path that the search found.
_PEAK_TOLERANCES = 1.5
_EXCLUDED_NATS = 1e3  # More than any score, yet finite, so that a parabola can be fitted.
# A pair agrees if that peak is within this of its highest.
_AGREEING_NATS = 1
# The robust fit takes its scale from the residuals, and they from it, so it is done a few times.
_RESCALINGS = 3
# A line whose direction has a larger upward part than this, 64°, has no level plane worth the name.
_STEEP = 0.9
# A nearly flat array often fits two heights, or a long range of them. So this many are tried, to an
# aperture past its plane, each with a few steps of Gauss-Newton for the other two coordinates.
_HEIGHTS, _NEWTON_STEPS = 81, 4
# Among them, paths are trusted no more finely than this share of the array, or this length. With
# one microphone to spare, a wrong height may fit far better than any survey is exact.
_SURVEY_SHARE, _MAX_SURVEY_ERROR_M = 0.003, 0.05
# An array thinner than this share of its width is nearly flat.
_MAX_THICKNESS = 0.2
# A source among such microphones is expected at a mean distance from their plane of this share of
# their width. In simulated rooms with surveys 3 to 8 cm off, that takes a quarter off the error.
# Under 0.1, it begins to cost accuracy with an exact survey.
_USUAL_HEIGHT_SHARE = 0.15
# Along an axis that changes the paths by less than this for each metre, the gradient fades out. A
# distant source's range would otherwise have a huge one.
_DAMPING = 0.02


class Position(NamedTuple):
    """In metres, in float64 on the CPU. A batch of scores gives each tensor its leading axes."""

    point: Tensor
    covariance: Tensor
    """`(3, 3)`, from the residuals of the pairs, and wide enough for other heights that fit. It is
    zero along axes that were not searched."""
    agreeing: Tensor
    """`(pairs,)`: whether a pair's own best delay fits the point."""
    dims: int
    """The axes that were searched: in a batch, the most for any of its rows."""


class PositionHead(ArrayHead):
    """Searches within `reach` metres of the array's centre, along each axis.

    `dims` is 2 to keep the source in the array's plane, or 3 for any height. Without it, a flat
    array's source leaves the plane only if the delays call for that.
    """

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        *,
        speed: float = SPEED_OF_SOUND,
        reach: float | None = None,
        dims: int | None = None,
    ) -> None:
        super().__init__(positions, speed)
        self.reach = max(_REACH_APERTURES * self.aperture, _MIN_REACH_M) if reach is None else reach
        if not 0 < self.reach <= _MAX_REACH_M or dims not in (None, 2, 3):
            raise TdenetError("the range must be above 0 and at most 100 km, and dims 2 or 3")
        if len(self.offsets) <= (dims or 2) or (self.rank == 1 and dims == 3):
            raise TdenetError("a position needs 3 microphones, and a height 4 that are not in line")
        self._survey_error = min(_SURVEY_SHARE * self.aperture, _MAX_SURVEY_ERROR_M)
        self._dims_tried = [dims] if dims else self._possible_dims()
        if self.rank == 1:  # Of all the planes through a line, the most level one.
            _, left, up = torch.eye(3)
            across = torch.linalg.cross(self.axes[0], up if self.axes[0, 2] < _STEEP else left)
            self.axes[1] = usual_side(across / across.norm())
            self.axes[2] = torch.linalg.cross(self.axes[0], self.axes[1])

    @property
    def is_nearly_flat(self) -> bool:
        heights = self.offsets @ self.axes[2]
        return float(heights.max() - heights.min()) < _MAX_THICKNESS * self.aperture

    def forward(self, scores: DelayScores) -> Position:
        """Locate the source of each of the scores `(..., pairs, lags)`."""
        curves, step_m = self.robust_scores(scores), scores.step * self.speed
        tolerance = max(_TOLERANCE_SHARE * self.aperture, 2 * step_m)
        found = []
        for row in curves.reshape(-1, *curves.shape[-2:]):
            position = self._locate(row.detach(), step_m, tolerance)
            if row.requires_grad:
                shift = self._shift(position, row, step_m, tolerance)
                position = position._replace(point=with_gradient_of(position.point, shift))
            found.append(position)
        *columns, dims = zip(*found, strict=True)
        point, covariance, agreeing = (
            torch.stack(column).view(*curves.shape[:-2], *column[0].shape) for column in columns
        )
        return Position(point, covariance, agreeing, max(dims))

    def _shift(self, found: Position, curves: Tensor, step_m: float, tolerance: float) -> Tensor:
        """A Gauss-Newton step `(3,)` towards the pairs' mean paths near `found`.

        The search has no gradient, so its answer takes that of this step.
        """
        point, axes = found.point - self.centre, self.axes[: found.dims].cpu().double()
        nearby, lags_m = self._curves_near(point.to(curves), curves, step_m, tolerance)
        paths = (nearby.softmax(-1) @ lags_m).cpu().double()
        [slopes] = self._path_slopes(point[None], axes)
        damping = _DAMPING**2 * torch.eye(found.dims, dtype=torch.float64)
        return torch.linalg.solve(slopes.T @ slopes + damping, slopes.T @ paths) @ axes

    def _locate(self, curves: Tensor, step_m: float, tolerance: float) -> Position:
        fits = []
        for dims in self._dims_tried:
            start = self._search(curves, step_m, tolerance, dims)
            fits.append(self._fit(start, curves, step_m, tolerance, dims))
        (simplest, simplest_error), (fullest, fullest_error) = fits[0], fits[-1]
        noise = max(fullest_error, (_MIN_ERROR_S * self.speed) ** 2)
        threshold = max(_HEIGHT_GAIN * noise, (_NEGLIGIBLE_SHARE * tolerance) ** 2)
        return fullest if simplest_error > threshold else simplest

    def response(self, scores: DelayScores, points: Tensor, cell: float) -> Tensor:
        """The best score `(points,)` within about `cell` metres of each of `(points, 3)`."""
        offsets = (points - self.centre).to(self.offsets)
        return self._response(self.robust_scores(scores), offsets, scores.step * self.speed, cell)

    def _possible_dims(self) -> list[int]:
        if self.rank == 3:
            return [3]
        return [2, 3] if self.rank == 2 and len(self.offsets) > 3 else [2]

    def _path_differences(self, points: Tensor) -> Tensor:
        """`(pairs, points)`: how much farther each pair's second microphone is."""
        distances = (points - self.offsets[:, None].to(points)).norm(dim=-1)
        first, second = distances[self.pairs.T.to(points.device)]
        return second - first

    def _path_slopes(self, points: Tensor, axes: Tensor) -> Tensor:
        """`(points, pairs, axes)`: how the path differences grow along each of `axes`."""
        away = F.normalize(points[:, None] - self.offsets.to(points), dim=-1) @ axes.T
        first, second = away[:, self.pairs.to(points.device)].unbind(2)
        return second - first

    def _response(self, curves: Tensor, points: Tensor, step_m: float, tolerance: float) -> Tensor:
        """The steered response `(points,)`. Each pair gives its best within `tolerance` metres."""
        zero = curves.shape[-1] // 2
        pooled = moving_max(curves, math.ceil(tolerance / step_m))
        lags = (self._path_differences(points) / step_m).round().long()
        return pooled.gather(-1, lags.clamp(-zero, zero) + zero).sum(0)

    def _search(self, curves: Tensor, step_m: float, tolerance: float, dims: int) -> Tensor:
        """A beam search: halve the best cells until they are as small as the paths are sure."""
        axes, side = self.axes[:dims], self.reach / _FIRST_CELLS
        steps = torch.arange(-_FIRST_CELLS, _FIRST_CELLS, device=axes.device) + 0.5
        cells = side * torch.cartesian_prod(*[steps] * dims)
        if self.rank < dims:  # The other side is its mirror image.
            cells = cells[cells[:, -1] > 0]
        cells = cells @ axes
        children = torch.cartesian_prod(*[steps.new_tensor([-0.5, 0.5])] * dims) @ axes
        while side > tolerance / 2:
            # Far away, a cell spans few delays, so each is judged with a tolerance of its own.
            spans = side * (self.aperture / cells.norm(dim=-1)).clamp(max=1)
            doublings = (spans / tolerance).log2().ceil().clamp(min=0)
            response = torch.empty_like(doublings)
            for count in doublings.unique().tolist():
                group = doublings == count
                response[group] = self._response(curves, cells[group], step_m, tolerance * 2**count)
            side /= 2
            best = cells[response.topk(min(_BEAM_WIDTH, len(cells))).indices]
            cells = (best[:, None] + side * children).flatten(0, 1)
        # Many cells tie at the full tolerance, and a tighter one picks among them.
        loose = self._response(curves, cells, step_m, tolerance)
        tight = self._response(curves, cells, step_m, tolerance / 4)
        return cells[(loose + tight).argmax()]

    def _curves_near(
        self, point: Tensor, curves: Tensor, step_m: float, tolerance: float
    ) -> tuple[Tensor, Tensor]:
        """`curves` without the lags that are far from those of `point`, and the lags in metres."""
        zero = curves.shape[-1] // 2
        lags_m = (torch.arange(curves.shape[-1], device=curves.device) - zero) * step_m
        is_far = (lags_m - self._path_differences(point[None])).abs() > _PEAK_TOLERANCES * tolerance
        return curves - _EXCLUDED_NATS * is_far, lags_m

    def _peaks_near(
        self, point: Tensor, curves: Tensor, step_m: float, tolerance: float
    ) -> tuple[Tensor, Tensor]:
        """Each pair's path difference `(pairs,)` near that of `point`, and whether it agrees."""
        nearby, _ = self._curves_near(point, curves, step_m, tolerance)
        differences = (peak(nearby) - curves.shape[-1] // 2) * step_m
        return differences.cpu().double(), (nearby.amax(-1) > -_AGREEING_NATS).cpu()

    def _fit(
        self, start: Tensor, curves: Tensor, step_m: float, tolerance: float, dims: int
    ) -> tuple[Position, float]:
        """Fit the peaks near `start` by robust least squares. Also give the mean squared error."""
        measured, agreeing = self._peaks_near(start, curves, step_m, tolerance)
        axes = self.axes[:dims].cpu().double()

        def residuals(coordinates: np.ndarray) -> np.ndarray:
            point = torch.from_numpy(coordinates)[None] @ axes
            return (self._path_differences(point)[:, 0] - measured).numpy()

        coordinates = (axes @ start.cpu().double()).numpy()
        bound = 1.01 * max(self.reach, np.abs(coordinates).max())  # The start must lie inside.
        scale, min_error = tolerance, _MIN_ERROR_S * self.speed
        for _ in range(_RESCALINGS):
            fit = least_squares(
                residuals, coordinates, bounds=(-bound, bound), loss="cauchy", f_scale=scale
            )
            coordinates = fit.x
            scale = max(2 * float(np.median(np.abs(fit.fun))), min_error)
        if self.rank < dims:
            coordinates[-1] = abs(coordinates[-1])

        squared_error = float(np.minimum(np.square(fit.fun), tolerance**2).mean())
        # Only one delay fewer than there are microphones is independent; the rest repeat them.
        independent = len(self.offsets) - 1
        unbiased = squared_error * independent / max(independent - dims, 1)
        variance = max(unbiased, min_error**2) * len(self.pairs) / independent
        information = fit.jac.T @ fit.jac / variance + np.eye(dims) / self.reach**2
        covariance = axes.T @ torch.from_numpy(np.linalg.inv(information)) @ axes
        point = torch.from_numpy(coordinates) @ axes
        is_height_assumed = dims < max(self._dims_tried)
        if self.rank == dims == 3 or is_height_assumed:
            path_variance = max(unbiased, self._survey_error**2)
            places, log_likelihoods = self._other_heights(point, measured, tolerance, path_variance)
            if dims == 3 and self.is_nearly_flat and (axes[:2] @ point).norm() < self.aperture:
                point = self._likeliest_height(point, places, log_likelihoods)
            rivals = (places - point).T * log_likelihoods.softmax(0) @ (places - point)
            covariance = max(covariance, rivals, key=lambda matrix: float(matrix.trace()))
        return Position(point + self.centre, covariance, agreeing, dims), squared_error

    def _likeliest_height(self, point: Tensor, places: Tensor, log_likelihoods: Tensor) -> Tensor:
        """The most probable of `places`, or else `point`, which is finer, if that is near it.

        The best fit alone would explain a small error of the survey by a large height.
        """
        heights = places @ self.axes[2].cpu().double()
        log_prior = -heights.abs() / (_USUAL_HEIGHT_SHARE * self.aperture)
        best = int((log_likelihoods + log_prior).argmax())
        return places[best] if abs(best - _HEIGHTS // 2) > 1 else point

    def _other_heights(
        self, point: Tensor, measured: Tensor, tolerance: float, path_variance: float
    ) -> tuple[Tensor, Tensor]:
        """The best places `(heights, 3)` above and below `point`, and their log-likelihoods.

        Heights run along the array's thinnest axis. `measured` has each pair's path difference.
        """
        axes = self.axes.cpu().double()
        span = self.aperture + self.is_nearly_flat * abs(float(point @ axes[2]))
        heights = span * torch.linspace(-1, 1, _HEIGHTS, dtype=torch.float64)
        places = point + heights[:, None] * axes[2]
        fits = (self._path_differences(point[None])[:, 0] - measured).abs() < tolerance
        for _ in range(_NEWTON_STEPS):
            residuals = (self._path_differences(places).T - measured) * fits
            slopes = self._path_slopes(places, axes[:2]) * fits[:, None]
            places = places - (slopes.pinverse() @ residuals[..., None])[..., 0] @ axes[:2]
        residuals = self._path_differences(places).T - measured
        squared_errors = (residuals * fits).square().mean(-1)
        return places, -(len(self.offsets) - 1) * squared_errors / (2 * path_variance)
