"""Each head's gradient, against how its answer moves when the source does."""

import pytest
import torch

from tdenet import DelayScores
from tdenet.heads import DelayHead, DirectionHead, ExtremesHead, PositionHead

STEP, SPEED = 1 / 64_000, 343.0


def peaks_at(delays, max_delay):
    reach = round(max_delay / STEP)
    distances = torch.arange(-reach, reach + 1) * STEP - delays[..., None]
    return DelayScores.from_logits(15 * torch.exp(-((distances / 1e-4) ** 2) / 2), STEP)


def scores_of(head, mics, sources):
    arrivals = (sources[..., None, :] - mics).norm(dim=-1) / SPEED
    return peaks_at(arrivals[..., head.pairs].diff()[..., 0].float(), head.max_delay)


@pytest.mark.parametrize("decode", ["peak", "mean", "median", "mode"])
def test_a_delay_follows_its_peak(decode):
    delays = torch.tensor([[1.1e-4, -4.2e-4]], requires_grad=True)
    DelayHead(decode)(peaks_at(delays, 1e-3)).seconds.sum().backward()
    assert (delays.grad > 0).all() if decode == "mode" else (delays.grad - 1).abs().max() < 0.2


@pytest.mark.parametrize("elevation_deg", [0, None])
def test_a_direction_turns_with_its_source(elevation_deg):
    mics = 0.08 * torch.tensor([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]]).double()
    head = DirectionHead(mics, speed=SPEED, elevation_deg=elevation_deg)
    azimuths = torch.tensor([[0.3, 1.2], [-2.0, 2.6]], dtype=torch.float64, requires_grad=True)
    sources = 100 * torch.stack([azimuths.cos(), azimuths.sin(), 0 * azimuths], dim=-1)
    scores = scores_of(head, mics, sources)
    vectors = head(scores).vectors[..., 0, :]
    with torch.no_grad():
        assert torch.equal(
            vectors, head(DelayScores(scores.log_probs.detach(), STEP)).vectors[..., 0, :]
        )
    torch.atan2(vectors[..., 1], vectors[..., 0]).sum().backward()
    torch.testing.assert_close(azimuths.grad, torch.ones_like(azimuths), atol=0.2, rtol=0)


def test_each_position_of_a_batch_moves_with_its_own_source():
    mics = torch.tensor([[0, 0, 0], [4, 0, 0.3], [4, 3, 2.5], [0, 3, 0], [0, 0, 2.5]]).double()
    head = PositionHead(mics, speed=SPEED)
    sources = torch.tensor([[[1, 2, 1], [3, 1, 1.5]]], dtype=torch.float64, requires_grad=True)
    found = head(scores_of(head, mics, sources))
    assert (found.covariance.shape, found.agreeing.shape) == ((1, 2, 3, 3), (1, 2, 10))
    torch.testing.assert_close(found.point, sources, atol=0.01, rtol=0)
    found.point[0, 1, 0].backward()
    expected = torch.tensor([[[0, 0, 0], [1.0, 0, 0]]]).double()
    torch.testing.assert_close(sources.grad, expected, atol=0.1, rtol=0)


def test_a_distance_grows_with_its_extreme_delays_and_is_finite_without_any():
    delays = torch.tensor([-2e-3, 0.5e-3, 3e-3], requires_grad=True)
    scores = peaks_at(delays.repeat_interleave(8), 0.02)
    both = torch.stack([scores.log_probs, 0 * scores.log_probs])
    distances = ExtremesHead(SPEED)(DelayScores(both, STEP)).distance
    assert distances[1].isnan()
    distances[0].backward()
    torch.testing.assert_close(delays.grad / SPEED, torch.tensor([-0.5, 0, 0.5]), atol=0.05, rtol=0)
