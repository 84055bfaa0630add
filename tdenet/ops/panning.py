"""Sharing a direction among the nearest of some others: loudspeakers, or measured responses."""

import numpy as np
from scipy.spatial import ConvexHull

_AXES = np.concatenate([np.eye(3), -np.eye(3)])
# A side is open if no point reaches this far towards it, 3°. The hull would then pass through the
# listener, or all but, and its triangles there could not be inverted.
_MIN_REACH = 0.05
# Two points are opposite if their cosine is under this, 172°.
_OPPOSITE_COSINE = -0.99


class Panner:
    """Vector-base amplitude panning (VBAP) over the triangles between unit vectors `(points, 3)`.

    Where they leave a side of the sphere open, an imaginary point closes it, and its share goes to
    the real corners of the triangle. So rings, lines and pairs work like domes.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        centre = points.mean(0)
        opposite = [-centre / np.linalg.norm(centre)] if np.linalg.norm(centre) > 1e-3 else []
        corners = points
        for extra in [*opposite, *_AXES]:
            if (corners @ extra).max() < _MIN_REACH:
                corners = np.concatenate([corners, [extra]])
        triangles = ConvexHull(corners, qhull_options="QJ").simplices
        is_invertible = np.abs(np.linalg.det(corners[triangles])) > 1e-9
        self._triangles = triangles[is_invertible]
        self._inverses = np.linalg.inv(corners[self._triangles])

    def __call__(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to three points around the unit vector `direction`, and shares that add up to 1."""
        shares = direction @ self._inverses
        # In the triangle that holds the direction, no share is negative.
        least_shares = shares.min(-1) / (np.abs(shares).sum(-1) + 1e-12)
        best = int(least_shares.argmax())
        corners, shares = self._triangles[best], shares[best].clip(min=0)
        if len(self._points) == 2 and self._points[0] @ self._points[1] < _OPPOSITE_COSINE:
            first = (1 + direction @ self._points[0]) / 2  # No triangle spans opposite points.
            return np.arange(2), np.array([first, 1 - first])
        real = (corners < len(self._points)) & (shares > 1e-6)
        if not real.any():
            return np.array([(self._points @ direction).argmax()]), np.ones(1)
        return corners[real], shares[real] / shares[real].sum()
