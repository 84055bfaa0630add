"""The directions that an array can tell apart, as a grid and as finer steps from it."""

from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import TdenetError
from tdenet.heads.sphere import Grid
from tdenet.heads.steering import ArrayHead, usual_side
from tdenet.ops.angles import angles_deg, sphere_points, unit_vectors

ZOOM = 3
_SQUARE_DEGREES = 41_253
_TILTED = 0.2


class DirectionSearch(ArrayHead):
    """The search for distant sources. With `elevation_deg`, it searches the azimuth alone.

    A flat array hears its two sides alike, and a line all around itself. The head then answers on
    the side that is up, or else ahead, and `ambiguities` says so. `steps_deg` is the grid's spacing
    when it is a ring, and when it is a sphere.
    """

    baselines: Tensor
    mirror: Tensor
    """The unit normal of the plane in which answers are mirrored, or zeros."""

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        speed: float,
        elevation_deg: float | None,
        steps_deg: tuple[float, float],
    ) -> None:
        super().__init__(positions, speed)
        if elevation_deg is not None and not -90 < elevation_deg < 90:
            raise TdenetError(f"the elevation must be between −90° and 90°, not {elevation_deg:g}")
        is_upright = self.rank == 1 and abs(float(self.axes[0, 2])) > 1 - _TILTED
        if is_upright and elevation_deg is not None:
            raise TdenetError("an upright line of microphones cannot tell the azimuth")
        self.resolves_azimuth = not is_upright
        self.resolves_elevation = elevation_deg is None and (self.rank > 1 or is_upright)
        self.is_sphere = self.resolves_azimuth and self.resolves_elevation
        self.step_deg = steps_deg[self.is_sphere]

        first, second = self.offsets[self.pairs].unbind(1)
        self.register_buffer("baselines", (first - second) / speed, persistent=False)
        self.register_buffer("mirror", self._mirror(), persistent=False)
        points = self._candidates(elevation_deg or 0.0)
        self.resolves = self.resolves_azimuth, self.resolves_elevation or elevation_deg is not None
        self.grid = Grid(points[points @ self.mirror > -1e-6])

    def _mirror(self) -> Tensor:
        if self.rank == 3 or not self.resolves_azimuth:
            return torch.zeros(3)
        if self.rank == 1:
            x, y, _ = self.axes[0].tolist()
            return usual_side(F.normalize(torch.tensor([y, -x, 0.0]), dim=0))
        # A ring of one elevation meets its own mirror image only if the array is upright.
        return self.axes[2] * (self.resolves_elevation or abs(float(self.axes[2, 2])) < 0.01)

    def _candidates(self, elevation_deg: float) -> Tensor:
        if not self.resolves_azimuth:
            return unit_vectors(torch.zeros(1), torch.arange(-90, 90.1, self.step_deg))
        if not self.resolves_elevation:
            return unit_vectors(
                torch.arange(-180, 180, self.step_deg), torch.tensor(float(elevation_deg))
            )
        return sphere_points(round(_SQUARE_DEGREES / self.step_deg**2))

    @property
    def ambiguities(self) -> list[str]:
        """What this geometry cannot tell, in words."""
        if not self.resolves_azimuth:
            return ["the microphones are in an upright line, which cannot tell the azimuth"]
        if not self.mirror.any():
            return []
        sides = [("front from back", "ahead", "behind"), ("left from right", "left", "right")]
        axis = int(self.mirror.abs().argmax())
        what, *answers = [*sides, ("up from down", "above", "below")][axis]
        shape = "a plane" if self.rank == 2 else "a line"
        note = f"the microphones are in {shape}, which cannot tell {what}"
        note += ", nor the elevation" * (self.rank == 1)
        return [f"{note}; sources are reported {answers[int(self.mirror[axis] < 0)]}"]

    def refine(
        self,
        vectors: Tensor,
        reach_deg: float,
        height: Callable[[Tensor], Tensor],
        zoom: int = ZOOM,
    ) -> Tensor:
        """The best direction within `reach_deg` of each of `(..., 3)`, in `zoom` steps each way.

        `height` maps the tries `(..., tries, 3)` to `(..., tries)`.
        """
        moves = torch.linspace(-reach_deg, reach_deg, 2 * zoom + 1, device=vectors.device)
        moves = moves[moves.abs().argsort()]  # On a plateau, staying wins.
        free = (
            moves if knows else moves[:1]
            for knows in (self.resolves_azimuth, self.resolves_elevation)
        )
        turns, tilts = torch.cartesian_prod(*free).T
        azimuth, elevation = (angle[..., None] for angle in angles_deg(vectors))
        tried = unit_vectors(
            azimuth + turns / elevation.deg2rad().cos().clamp(min=0.02), elevation + tilts
        )
        best = tried.take_along_dim(height(tried).argmax(-1)[..., None, None], dim=-2)[..., 0, :]
        return best - 2 * (best @ self.mirror).clamp(max=0)[..., None] * self.mirror
