import pytest
import torch

from tdenet import DelayScores
from tdenet.data.batches import Batch
from tdenet.estimators import StereoCRW
from tdenet.ops.spectra import normalize
from tdenet.training.losses import MomentWalk, PaperWalk, Supervised

STEP = 1 / 128_000


def batch(moments=2, length=600, scenes=3):
    clean = torch.randn(scenes, moments, 1, length).expand(-1, -1, 2, -1)
    signs = torch.randint(2, (scenes, moments)) * 2.0 - 1
    shifts, delays = (
        torch.randint(-60, 60, (scenes, moments)) * STEP,
        torch.randint(-60, 60, (scenes,)) * STEP,
    )
    return Batch(clean + torch.randn_like(clean), clean, signs, shifts, clean[:, 0], delays)


class Scripted:
    """An estimator that gives the logits that it was told to."""

    rate = 16_000

    def __init__(self, logits):
        self.logits = logits

    def __call__(self, *arguments):
        return DelayScores.from_logits(self.logits, STEP)


def pointing_at(delays):
    return Scripted(-((torch.arange(-256, 257) - delays[..., None] / STEP) ** 2))


def test_the_papers_walk_is_equations_2_and_3():
    estimator, data = StereoCRW(encoder={"kind": "resnet9"}).eval(), batch(1, 300, scenes=1)

    def nodes(wave):
        windows = [normalize(wave)[4 * s : 4 * s + 280] for s in range(5)]
        vectors = [estimator.encoder.embed(window[None])[0] for window in windows]
        return [vector / vector.norm() for vector in vectors]

    def step(sources, targets):
        weights = torch.tensor([[torch.exp(s @ t / 0.05) for t in targets] for s in sources])
        return weights / weights.sum(1, keepdim=True)

    with torch.no_grad():
        left, right, clean = map(nodes, (*data.clips[0, 0], data.clean[0, 0, 0]))
        expected = -torch.log(step(left, right) @ step(right, clean)).trace() / 5
        torch.testing.assert_close(
            PaperWalk(nodes=5, stride=4)(estimator, data), expected, atol=1e-4, rtol=0
        )


def test_the_two_moment_walk_is_the_probability_of_returning():
    data, logits = batch(), 3 * torch.randn(3, 2, 513)
    probs, returns = logits.softmax(-1), torch.zeros(3)
    for scene in range(3):
        for lag in range(-256, 257):
            seen = (data.signs[scene] * (lag + data.shifts[scene] / STEP)).round().long()
            if seen.abs().max() <= 256:
                returns[scene] += probs[scene, 0, 256 + seen[0]] * probs[scene, 1, 256 + seen[1]]
    found = MomentWalk(blur_ms=1e-6, outliers=1e-9)(Scripted(logits), data)
    torch.testing.assert_close(found, -returns.log().mean(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("loss", [MomentWalk(), MomentWalk(moments=8), Supervised()])
def test_the_true_delay_beats_a_constant_an_offset_and_the_edge(loss):
    data = batch(moments=8, scenes=16)
    truth = data.clip_delays()
    wrong = [0 * truth, truth + 2e-4, 0 * truth + 2e-3]
    assert all(
        loss(pointing_at(truth), data) + 1 < loss(pointing_at(other), data) for other in wrong
    )


@pytest.mark.parametrize("loss", [PaperWalk(), MomentWalk()])
def test_the_walks_never_read_the_labels(loss):
    estimator, data = StereoCRW(), batch()
    assert loss(estimator, data) == loss(estimator, data._replace(delays=None))
