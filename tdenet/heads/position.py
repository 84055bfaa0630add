"""The position head: one source near the microphones, and how well they pin it down."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.heads.steering import ArrayHead, usual_side
from tdenet.ops.curves import moving_max, peak
from tdenet.scores import DelayScores

_FIRST_CELLS, _BEAM = 12, 1500
_SLACK = 0.01  # Surveys, wind and the temperature put paths off by up to this share of the array.
_LEAST_ERROR_S = 4e-6
_RISE = 30.0  # How much of the squared error a height must explain, in variances.


class Position(NamedTuple):
    """In metres, in float64 on the CPU."""

    point: Tensor
    covariance: Tensor
    """`(3, 3)`, from the misfit of the pairs. It is zero along axes that were not searched."""
    agreeing: Tensor
    """`(pairs,)`: whether a pair's own best delay fits the point."""
    dims: int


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
        self.reach = max(6 * self.aperture, 5.0) if reach is None else reach
        if not 0 < self.reach <= 1e5 or dims not in (None, 2, 3):
            raise TdenetError("the range must be above 0 and at most 100 km, and dims 2 or 3")
        if len(self.offsets) <= (dims or 2) or (self.rank == 1 and dims == 3):
            raise TdenetError("a position needs 3 microphones, and a height 4 that are not in line")
        can_rise = self.rank > 1 and len(self.offsets) > 3
        self._dims = [dims] if dims else [3] if self.rank == 3 else [2, 3] if can_rise else [2]
        if self.rank == 1:  # Of all the planes through a line, the most level one.
            across = torch.linalg.cross(
                self.axes[0], torch.eye(3)[2 if self.axes[0, 2] < 0.9 else 1]
            )
            self.axes[1] = usual_side(across / across.norm())
            self.axes[2] = torch.linalg.cross(self.axes[0], self.axes[1])

    def forward(self, scores: DelayScores) -> Position:
        """Locate the source of one set of scores `(pairs, lags)`."""
        soft, metres = self.soften(scores), scores.step * self.speed
        slack = max(_SLACK * self.aperture, 2 * metres)
        fits = [
            self._fit(self._search(soft, metres, slack, d), soft, metres, slack, d)
            for d in self._dims
        ]
        (chosen, misfit), (risen, rest) = fits[0], fits[-1]
        noise = max(rest, (_LEAST_ERROR_S * self.speed) ** 2, (0.1 * slack) ** 2 / _RISE)
        return risen if misfit > _RISE * noise else chosen

    def response(self, scores: DelayScores, points: Tensor, cell: float) -> Tensor:
        """The best score `(points,)` within about `cell` metres of each of `(points, 3)`."""
        offsets = (points - self.centre).to(self.offsets)
        return self._response(self.soften(scores), offsets, scores.step * self.speed, cell)

    def _paths(self, points: Tensor) -> Tensor:
        """`(pairs, points)`: how much farther each pair's second microphone is."""
        first, second = (points - self.offsets[:, None].to(points)).norm(dim=-1)[
            self.pairs.T.to(points.device)
        ]
        return second - first

    def _response(self, soft: Tensor, points: Tensor, metres: float, slack: float) -> Tensor:
        pooled, reach = moving_max(soft, math.ceil(slack / metres)), soft.shape[-1] // 2
        lags = (self._paths(points) / metres).round().long().clamp(-reach, reach) + reach
        return pooled.gather(-1, lags).sum(0)

    def _search(self, soft: Tensor, metres: float, slack: float, dims: int) -> Tensor:
        """Halve the most promising cells until they are as small as the paths are sure."""
        axes, side = self.axes[:dims], self.reach / _FIRST_CELLS
        steps = torch.arange(-_FIRST_CELLS, _FIRST_CELLS, device=axes.device) + 0.5
        cells = side * torch.cartesian_prod(*[steps] * dims)
        cells = (cells[cells[:, -1] > 0] if self.rank < dims else cells) @ axes
        corners = torch.cartesian_prod(*[steps[_FIRST_CELLS - 1 : _FIRST_CELLS + 1]] * dims) @ axes
        while side > slack / 2:
            # Far away, a cell spans few delays, so each is judged with a slack of its own.
            spans = side * (self.aperture / cells.norm(dim=-1)).clamp(max=1)
            levels = (spans / slack).log2().ceil().clamp(min=0)
            heights = torch.empty_like(levels)
            for level in levels.unique().tolist():
                chosen = levels == level
                heights[chosen] = self._response(soft, cells[chosen], metres, slack * 2**level)
            side /= 2
            best = cells[heights.topk(min(_BEAM, len(cells))).indices]
            cells = (best[:, None] + side * corners).flatten(0, 1)
        loose, tight = (self._response(soft, cells, metres, slack / part) for part in (1, 4))
        return cells[(loose + tight).argmax()]

    def _fit(
        self, start: Tensor, soft: Tensor, metres: float, slack: float, dims: int
    ) -> tuple[Position, float]:
        """Fit the peak of each pair that is near `start`. Also return the mean squared misfit."""
        lags = (torch.arange(soft.shape[-1], device=soft.device) - soft.shape[-1] // 2) * metres
        is_far = (lags - self._paths(start[None])).abs() > 1.5 * slack
        near = soft - 1e3 * is_far
        paths = ((peak(near) - soft.shape[-1] // 2) * metres).cpu().double()
        agreeing = (near.amax(-1) > -1).cpu()
        axes = self.axes[:dims].cpu().double()

        def misfit(place: np.ndarray) -> np.ndarray:
            return (self._paths(torch.from_numpy(place)[None] @ axes)[:, 0] - paths).numpy()

        place, floor = (axes @ start.cpu().double()).numpy(), _LEAST_ERROR_S * self.speed
        scale, bound = slack, 1.01 * max(self.reach, np.abs(place).max())
        for _ in range(3):
            fit = least_squares(misfit, place, bounds=(-bound, bound), loss="cauchy", f_scale=scale)
            place, scale = fit.x, max(2 * float(np.median(np.abs(fit.fun))), floor)
        if self.rank < dims:
            place[-1] = abs(place[-1])
        squares = float(np.minimum(np.square(fit.fun), slack**2).mean())
        # Only one delay fewer than there are microphones is free; the rest repeat them.
        free = len(self.offsets) - 1
        variance = max(squares * free / max(free - dims, 1), floor**2) * len(self.pairs) / free
        information = fit.jac.T @ fit.jac / variance + np.eye(dims) / self.reach**2
        covariance = axes.T @ torch.from_numpy(np.linalg.inv(information)) @ axes
        return Position(
            torch.from_numpy(place) @ axes + self.centre, covariance, agreeing, dims
        ), squares
