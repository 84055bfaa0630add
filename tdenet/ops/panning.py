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
        # `(corners, 3, triangles)`: NumPy reduces far faster over an axis that is not the last.
        self._inverses = np.linalg.inv(corners[self._triangles]).T.copy()

    def __call__(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points `(n, 3)` around unit vectors `(n, 3)`, and their shares, which add up to 1.

        Where fewer than three points take part, the other places have a share of 0.
        """
        if len(self._points) == 2 and self._points[0] @ self._points[1] < _OPPOSITE_COSINE:
            first = (1 + directions @ self._points[0]) / 2  # No triangle spans opposite points.
            shares = np.stack([first, 1 - first, np.zeros_like(first)], axis=1)
            return np.broadcast_to([0, 1, 0], shares.shape), shares
        candidates = directions @ self._inverses
        # In the triangle that holds the direction, no share is negative.
        least_shares = candidates.min(0) / (np.abs(candidates).sum(0) + 1e-12)
        best = least_shares.argmax(1)
        corners, shares = self._triangles[best], candidates[:, np.arange(len(best)), best].T
        is_real = (corners < len(self._points)) & (shares > 1e-6)
        shares = np.where(is_real, shares, 0)
        shares[~is_real.any(1), 0] = 1  # At an imaginary point, the nearest real one takes all.
        nearest = (directions @ self._points.T).argmax(1, keepdims=True)
        return np.where(is_real, corners, nearest), shares / shares.sum(1, keepdims=True)
