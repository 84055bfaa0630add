"""The directions that an array can tell apart, as a grid and as finer steps from it."""

from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import TdenetError
from tdenet.heads.sphere import Grid
from tdenet.heads.steering import TILT, ArrayHead, usual_side
from tdenet.ops.angles import angles_deg, sphere_points, unit_vectors

ZOOM = 3
"""The factor by which a round of `refine` narrows the step. It tries 7 × 7 directions for that."""

_SPHERE_SQUARE_DEGREES = 41_253  # 4π steradians.
# A flat array is upright if its normal rises less than this, about half a degree.
_UPRIGHT_NORMAL = 0.01
# Near a pole, a step spans many degrees of azimuth. This bounds them, from about 89° up.
_MIN_COSINE = 0.02


class DirectionSearch(ArrayHead):
    """The search for distant sources. With `elevation_deg`, it searches the azimuth alone.

    A flat array hears its two sides alike, and a line all around itself. The head then answers on
    the side that is up, or else ahead, and `ambiguities` says so. `steps_deg` is the grid's spacing
    when it is a ring, and when it is a sphere.
    """

    baselines: Tensor
    """`(pairs, 3)` in seconds: times a unit vector, each pair's delay from that direction."""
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
        is_upright = self.rank == 1 and abs(float(self.axes[0, 2])) > 1 - TILT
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
        has_elevation = self.resolves_elevation or elevation_deg is not None
        self.resolves = self.resolves_azimuth, has_elevation
        """Whether an answer has an azimuth, and whether it has an elevation."""
        self.grid = Grid(points[points @ self.mirror > -1e-6])

    def _mirror(self) -> Tensor:
        if self.rank == 3 or not self.resolves_azimuth:
            return torch.zeros(3)
        if self.rank == 1:
            x, y, _ = self.axes[0].tolist()
            return usual_side(F.normalize(torch.tensor([y, -x, 0.0]), dim=0))
        # A ring of one elevation meets its own mirror image only if the array is upright.
        is_upright = abs(float(self.axes[2, 2])) < _UPRIGHT_NORMAL
        return self.axes[2] * (self.resolves_elevation or is_upright)

    def _candidates(self, elevation_deg: float) -> Tensor:
        if not self.resolves_azimuth:
            return unit_vectors(torch.zeros(1), torch.arange(-90, 90.1, self.step_deg))
        if not self.resolves_elevation:
            azimuths = torch.arange(-180, 180, self.step_deg)
            return unit_vectors(azimuths, torch.tensor(float(elevation_deg)))
        return sphere_points(round(_SPHERE_SQUARE_DEGREES / self.step_deg**2))

    @property
    def ambiguities(self) -> list[str]:
        """What this geometry cannot tell, in words."""
        if not self.resolves_azimuth:
            return ["the microphones are in an upright line, which cannot tell the azimuth"]
        if not self.mirror.any():
            return []
        axis = int(self.mirror.abs().argmax())
        confusion, positive_side, negative_side = [
            ("front from back", "ahead", "behind"),
            ("left from right", "left", "right"),
            ("up from down", "above", "below"),
        ][axis]
        side = negative_side if self.mirror[axis] < 0 else positive_side
        if self.rank == 2:
            note = f"the microphones are in a plane, which cannot tell {confusion}"
        else:
            note = (
                f"the microphones are in a line, which cannot tell {confusion}, nor the elevation"
            )
        return [f"{note}; sources are reported {side}"]

    def refine(
        self,
        vectors: Tensor,
        reach_deg: float,
        response: Callable[[Tensor], Tensor],
        zoom: int = ZOOM,
    ) -> Tensor:
        """The best direction within `reach_deg` of each of `(..., 3)`, in `zoom` steps each way.

        `response` maps the candidates `(..., candidates, 3)` to their scores `(..., candidates)`.
        """
        steps = torch.linspace(-reach_deg, reach_deg, 2 * zoom + 1, device=vectors.device)
        steps = steps[steps.abs().argsort()]  # Zero comes first, so on a plateau, staying wins.
        azimuth_steps, elevation_steps = torch.cartesian_prod(
            steps if self.resolves_azimuth else steps[:1],
            steps if self.resolves_elevation else steps[:1],
        ).T
        azimuth, elevation = (angle[..., None] for angle in angles_deg(vectors))
        cosine = elevation.deg2rad().cos().clamp(min=_MIN_COSINE)
        candidates = unit_vectors(azimuth + azimuth_steps / cosine, elevation + elevation_steps)
        winner = response(candidates).argmax(-1)
        best = candidates.take_along_dim(winner[..., None, None], dim=-2)[..., 0, :]
        past_mirror = (best @ self.mirror).clamp(max=0)
        return best - 2 * past_mirror[..., None] * self.mirror
