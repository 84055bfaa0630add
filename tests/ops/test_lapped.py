import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tdenet.ops import mclt


@given(st.sampled_from([8, 30, 1024]), st.integers(0, 99))
def test_the_mclt_is_its_definition_in_cosines_and_sines(size, seed):
    wave, half = np.random.default_rng(seed).normal(size=(2, 3 * size + 3)), size // 2
    n, k = np.arange(size)[:, None], np.arange(half)
    angle = np.pi / half * (n + (half + 1) / 2) * (k + 0.5)
    basis = (
        np.sqrt(2 / half) * np.sin(np.pi * (n + 0.5) / size) * (np.cos(angle) - 1j * np.sin(angle))
    )
    frames = np.lib.stride_tricks.sliding_window_view(wave, size, -1)[:, ::half]
    np.testing.assert_allclose(mclt(wave, size), frames @ basis, atol=1e-9)


def test_each_part_is_an_orthogonal_transform():
    wave = torch.nn.functional.pad(torch.randn(4096), (512, 512))
    for part in torch.view_as_real(mclt(wave)).unbind(-1):
        assert float(part.square().sum()) == pytest.approx(float(wave.square().sum()), rel=1e-4)
