import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist

from tdenet.ops import mds, procrustes


@given(st.integers(2, 9), st.integers(1, 3), st.integers(0, 99))
def test_mds_gives_back_any_points_from_their_distances(count, dims, seed):
    points = np.random.default_rng(seed).normal(size=(4, count, dims))
    found = mds(np.array([cdist(p, p) for p in points]), dims)
    np.testing.assert_allclose(procrustes(found, points), points, atol=1e-6)


def test_the_gradient_of_mds_is_right_although_the_other_eigenvalues_are_all_zero():
    points = torch.randn(6, 2, dtype=torch.float64)
    distances = torch.cdist(points, points).requires_grad_()
    assert torch.autograd.gradcheck(lambda d: torch.pdist(mds(d)), distances)


def test_procrustes_matches_scipys_and_does_not_scale():
    first, second = (x - x.mean(0) for x in np.random.default_rng(0).normal(size=(2, 7, 3)))
    expected = first @ orthogonal_procrustes(first, second)[0] + 5
    assert procrustes(first, second + 5).numpy() == pytest.approx(expected)
