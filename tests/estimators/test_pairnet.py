import numpy as np
import pytest
import torch

from tdenet.estimators import PairNet
from tdenet.estimators.pairnet.bins import prediction_residual
from tdenet.ops.spectra import stft
from tests.signals import delayed_pair


def test_the_residual_drops_a_held_tone_and_keeps_the_delay_of_what_is_new():
    time = np.arange(8000) / 16_000
    tone = 30 * np.sin(2 * np.pi * 1010 * time + np.array([[0], [2]]))
    held = stft(torch.from_numpy(tone).float(), 384, 128)
    kept = prediction_residual(held.map(lambda part: part[None])).power()[0]
    assert float(kept[:, 8:-8].sum() / held.power()[:, 8:-8].sum()) < 0.05

    noise = torch.from_numpy(delayed_pair(2e-4, seconds=0.5)).float()[None]
    cross = prediction_residual(stft(noise, 384, 128)).cross().map(lambda part: part[0].sum(0))
    angles = torch.atan2(cross.imag, cross.real)[1:50]
    np.testing.assert_allclose(angles, -2 * np.pi * 2e-4 * np.arange(1, 50) / 0.024, atol=0.1)


@pytest.mark.parametrize("residual_maps", [0, 2])
def test_swapping_the_channels_mirrors_the_scores(residual_maps):
    torch.manual_seed(0)
    network = PairNet(residual_maps=residual_maps).eval()
    pair = delayed_pair(3e-4, seconds=0.2, snr_db=0)
    scores, swapped = (network(audio, 16_000).log_probs for audio in (pair, pair[::-1]))
    torch.testing.assert_close(scores, swapped.flip(-1), atol=1e-3, rtol=0)
    assert not torch.allclose(scores, swapped, atol=0.1)
