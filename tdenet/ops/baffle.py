"""The way that sound takes around a rigid sphere, by Woodworth's ray model."""

import math

import torch
from torch import Tensor


def path_around_sphere(cosine: Tensor) -> Tensor:
    """How much later than the centre a point of the surface is reached, in radii.

    `cosine` is that of the angle between the point and the source. The lit half is reached in a
    straight line, and the other half along the surface.
    """
    return torch.where(cosine > 0, -cosine, cosine.clamp(-1, 1).acos() - math.pi / 2)


def longest_path_difference(separation: Tensor) -> Tensor:
    """Between two points that lie `separation` radians apart, over all directions, in radii."""
    return math.pi / 2 - path_around_sphere(-separation.cos())
