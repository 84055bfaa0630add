"""Operations on curves sampled at equal steps along their last axis."""

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.spectra import full_precision


def peak(curve: Tensor) -> Tensor:
    """The position `(...)` of the maximum, in steps, refined by a parabola through three points."""
    last = curve.shape[-1] - 1
    best = curve.argmax(-1, keepdim=True)
    before, top, after = (curve.gather(-1, (best + k).clamp(0, last)) for k in (-1, 0, 1))
    offset = 0.5 * (after - before) / (2 * top - before - after).clamp(min=1e-20)
    is_inside = (best > 0) & (best < last)
    return (best + offset * is_inside).squeeze(-1)


def sample(curve: Tensor, positions: Tensor) -> Tensor:
    """Read `curve` `(..., n)` at `positions` `(..., m)` linearly, held at its ends."""
    last = curve.shape[-1] - 1
    positions = positions.clamp(0, last)
    below = positions.detach().long().clamp(0, last - 1)  # NaN stays NaN, and is no bad index.
    low, high = (curve.gather(-1, below + k) for k in (0, 1))
    return low + (positions - below) * (high - low)


@full_precision
def upsample(curve: Tensor, factor: int) -> Tensor:
    """Interpolate `(..., n)` by cubics through four points, to `(..., (n − 3) * factor + 1)`.

    The outermost points only shape the ends, and are dropped.
    """
    t = torch.arange(factor, device=curve.device, dtype=curve.dtype) / factor
    a, b, c, d = t + 1, t, t - 1, t - 2
    lagrange = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    spans = curve.shape[-1] - 3
    fine = torch.stack([curve[..., k : k + spans] for k in range(4)], dim=-1) @ lagrange
    return torch.cat([fine.flatten(-2), curve[..., -2:-1]], dim=-1)


def cumulative(probabilities: Tensor) -> Tensor:
    """The distribution function `(..., n + 1)` at the edges of the `n` cells."""
    return F.pad(probabilities.cumsum(-1), (1, 0))


def mass_within(probabilities: Tensor, centres: Tensor, radius: float) -> Tensor:
    """The probability `(..., m)` within `radius` steps of each of `centres` `(..., m)`."""
    total = cumulative(probabilities)
    return sample(total, centres + 0.5 + radius) - sample(total, centres + 0.5 - radius)


def moving_sum(curve: Tensor, radius: int) -> Tensor:
    """The sum within `radius` steps of each point, at any radius in linear time."""
    total = F.pad(curve, (radius + 1, radius)).cumsum(-1)
    return total[..., 2 * radius + 1 :] - total[..., : -2 * radius - 1]


def histogram(positions: Tensor, length: int) -> Tensor:
    """Count votes `(..., votes)` into `(..., length)`, each shared by its two nearest cells."""
    positions = positions.clamp(0, length - 1)
    below = positions.floor().clamp(max=length - 2)
    counts = positions.new_zeros(*positions.shape[:-1], length)
    counts = counts.scatter_add(-1, below.long(), below + 1 - positions)
    return counts.scatter_add(-1, below.long() + 1, positions - below)


def toeplitz(curve: Tensor) -> Tensor:
    """The matrices `(..., n, n)` whose entry `(s, t)` is `curve` `(..., 2n − 1)` at lag `t − s`."""
    nodes = torch.arange((curve.shape[-1] + 1) // 2, device=curve.device)
    return curve[..., nodes - nodes[:, None] + len(nodes) - 1]


def sample_cubic(curve: Tensor, positions: Tensor) -> Tensor:
    """Like `sample`, by Catmull-Rom splines, so that a maximum may lie between the points."""
    last = curve.shape[-1] - 1
    positions = positions.clamp(0, last)
    below = positions.detach().floor()
    t = positions - below
    a, b, c, d = (curve.gather(-1, (below.long() + k).clamp(0, last)) for k in (-1, 0, 1, 2))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def moving_max(curve: Tensor, radius: int, dim: int = -1) -> Tensor:
    """The maximum within `radius` steps of each point, in `log(radius)` passes."""
    if not radius:
        return curve
    curve = curve.movedim(dim, -1)
    radius = min(radius, curve.shape[-1])
    covered, maxima = 1, F.pad(curve, (radius, radius), value=-torch.inf)
    while covered < 2 * radius + 1:
        shift = min(covered, 2 * radius + 1 - covered)
        maxima = maxima[..., shift:].maximum(maxima[..., :-shift])
        covered += shift
    return maxima.movedim(-1, dim)
