"""Points from their distances, and one set of points laid onto another."""

from typing import Any

import torch
from torch import Tensor

from tdenet.errors import TdenetError

# A length or a gap between eigenvalues that is smaller is rounding, and would blow up the gradient.
_ROUNDING = 1e-12


def mds(distances: Tensor, dims: int = 2) -> Tensor:
    """Points `(..., n, dims)` around the origin with about these distances `(..., n, n)`.

    This is classical multidimensional scaling, equation 6 of Hon et al. taken around the centroid.
    The result is fixed up to a rotation and a reflection. Its gradient exists where the leading
    eigenvalues differ, so not for a perfect square.
    """
    distances = torch.as_tensor(distances)
    if distances.ndim < 2 or distances.shape[-1] != distances.shape[-2] or dims < 1:
        raise TdenetError(f"mds needs (..., n, n) and dims > 0, got {tuple(distances.shape)}")
    squares = (distances.square() + distances.square().mT) / 2
    centred = squares - squares.mean(-1, keepdim=True)
    gram = (centred.mean(-2, keepdim=True) - centred) / 2
    values, vectors = _LeadingEigenpairs.apply(gram, dims)
    points: Tensor = vectors * values.clamp(min=_ROUNDING**2).sqrt()[..., None, :]
    return torch.nn.functional.pad(points, (0, dims - points.shape[-1]))


class _LeadingEigenpairs(torch.autograd.Function):
    """`eigh`, largest first. Its own gradient is NaN here, where the other values are all zero."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrix))
        ctx.save_for_backward(values, vectors)
        return values[..., :count].clone(), vectors[..., :count].clone()

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        leading = vectors[..., : values_grad.shape[-1]]
        gaps = values[..., None, : values_grad.shape[-1]] - values[..., None]
        rotation = vectors @ (vectors.mT @ vectors_grad * gaps / (gaps.square() + _ROUNDING**2))
        gradient = (rotation + leading * values_grad[..., None, :]) @ leading.mT
        return (gradient + gradient.mT) / 2, None


def procrustes(points: Tensor, target: Tensor) -> Tensor:
    """`points` `(..., n, dims)`, moved, turned and perhaps mirrored to lie nearest to `target`."""
    points, target = torch.as_tensor(points), torch.as_tensor(target)
    centre = target.mean(-2, keepdim=True)
    centred = points - points.mean(-2, keepdim=True)
    left, _, right = torch.linalg.svd(centred.mT @ (target - centre).to(centred))
    return centred @ left @ right + centre


def distance_matrix(points: Tensor) -> Tensor:
    """`(..., n, n)` from `(..., n, dims)`."""
    return torch.linalg.vector_norm(points[..., None, :] - points[..., None, :, :], dim=-1)
