"""Directions as unit vectors and as angles: +x is ahead, +y is left and +z is up, as in SOFA."""

import math

import torch
from torch import Tensor


def unit_vectors(azimuth_deg: Tensor, elevation_deg: Tensor) -> Tensor:
    """`(..., 3)` from angles that broadcast to `(...)`."""
    azimuth, elevation = torch.broadcast_tensors(azimuth_deg.deg2rad(), elevation_deg.deg2rad())
    horizontal = elevation.cos()
    return torch.stack(
        [horizontal * azimuth.cos(), horizontal * azimuth.sin(), elevation.sin()], dim=-1
    )


def angles_deg(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuth `(...)`, from −180 to 180, and the elevation of `(..., 3)` of any length."""
    x, y, z = vectors.unbind(-1)
    return y.atan2(x).rad2deg(), z.atan2(x.hypot(y)).rad2deg()


def wrap_deg(angle: Tensor) -> Tensor:
    """The same angle between −180 and 180."""
    return (angle + 180) % 360 - 180


def within_deg(first: Tensor, second: Tensor, angle: float) -> Tensor:
    """Whether each of the unit vectors `(..., n, 3)` is that near each of `(m, 3)`."""
    return first @ second.mT >= math.cos(math.radians(angle))


def sphere_points(count: int) -> Tensor:
    """`(count, 3)` unit vectors that cover the sphere evenly, on a Fibonacci spiral."""
    number = torch.arange(count, dtype=torch.float64)
    elevation = ((2 * number + 1) / count - 1).asin().rad2deg()
    azimuth = number * 180 * (3 - math.sqrt(5))  # Multiples of the golden angle.
    return unit_vectors(azimuth, elevation).float()
