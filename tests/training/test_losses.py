import pytest
import torch

from tdenet import DelayScores
from tdenet.data.batches import Batch
from tdenet.estimators import StereoCRW
from tdenet.ops.spectra import normalize
from tdenet.training.losses import MomentWalk, MonoCLR, PaperWalk, Supervised, ZeroNCE
from tests.signals import delayed_pair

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

    rate, oversample = 16_000, 8

    def __init__(self, logits):
        self.logits = logits

    def __call__(self, *arguments):
        return DelayScores.from_logits(self.logits, STEP)


def pointing_at(delays):
    return Scripted(-((torch.arange(-256, 257) - delays[..., None] / STEP) ** 2))


NODES, STRIDE = 5, 4


@pytest.fixture
def paper():
    """The paper's network, and equation 2 written out node by node."""
    estimator = StereoCRW(encoder={"kind": "resnet9"}).requires_grad_(False)
    # With its first statistics, every node has much the same vector, and any formula would pass.
    for _ in range(40):
        estimator.encoder.embed(torch.randn(8, 280))
    estimator.eval()

    def embed(wave, node):
        vector = estimator.encoder.embed(normalize(wave)[None, STRIDE * node :][:, :280])[0]
        return vector / vector.norm()

    def transitions(first, second):
        sources, targets = ([embed(wave, n) for n in range(NODES)] for wave in (first, second))
        weights = torch.tensor([[torch.exp(s @ t / 0.05) for t in targets] for s in sources])
        return weights / weights.sum(1, keepdim=True)

    return estimator, transitions


def one_clip(sign=1.0, samples=0):
    data = batch(1, 300, scenes=1)._replace(clean=torch.randn(1, 1, 2, 300))
    return data._replace(signs=torch.tensor([[sign]]), shifts=torch.tensor([[samples / 16_000]]))


def test_the_papers_walk_is_equation_3(paper):
    (estimator, a), data = paper, one_clip()
    left, right = data.clips[0, 0]
    expected = -torch.log(a(left, right) @ a(right, data.clean[0, 0, 0])).trace() / NODES
    found = PaperWalk(nodes=NODES, stride=STRIDE)(estimator, data)
    assert float(found) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize(("sign", "nodes_later"), [(1, 0), (1, 2), (-1, 1)])
def test_zeronce_is_equation_4_with_the_shift_undone(paper, sign, nodes_later):
    (estimator, a), data = paper, one_clip(float(sign), STRIDE * nodes_later)
    expected = -a(*data.clips[0, 0]).diagonal(sign * nodes_later).log().mean()
    found = ZeroNCE(nodes=NODES, stride=STRIDE)(estimator, data)
    assert float(found) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize(("sign", "nodes_later"), [(1.0, 2), (-1.0, -1)])
def test_monoclr_is_equation_5_with_the_shift_undone(paper, sign, nodes_later):
    (estimator, a), data = paper, one_clip(sign, STRIDE * nodes_later)
    first = int(sign < 0)
    steps = a(data.clean[0, 0, first], data.clips[0, 0, 1 - first])
    expected = -steps.diagonal(nodes_later).log().mean()
    found = MonoCLR(nodes=NODES, stride=STRIDE)(estimator, data)
    assert float(found) == pytest.approx(float(expected), abs=1e-4)


def test_the_anchor_prefers_the_delay_of_the_whole_scene_to_one_that_has_shrunk():
    scenes = torch.from_numpy(delayed_pair(5e-4, snr_db=0))[None]
    data = batch(4, scenes=1)._replace(scenes=scenes, shifts=torch.zeros(1, 4))
    true, shrunk = (pointing_at(data.signs * delay) for delay in (5e-4, 4e-4))
    plain, anchored = MomentWalk(moments=4), MomentWalk(moments=4, anchor=True)
    assert float(plain(true, data)) == pytest.approx(float(plain(shrunk, data)), abs=0.05)
    assert anchored(true, data) + 1 < anchored(shrunk, data)


def test_known_delays_overrule_a_biased_anchor_and_leave_stereo_to_it():
    scenes = torch.from_numpy(delayed_pair(4e-4, snr_db=0))[None]
    data = batch(4, scenes=1)._replace(scenes=scenes, shifts=torch.zeros(1, 4))
    true, shrunk = (pointing_at(data.signs * delay) for delay in (5e-4, 4e-4))
    loss = MomentWalk(moments=4, anchor=True, known_delays=True)
    in_a_room, stereo = (data._replace(delays=torch.tensor([d])) for d in (5e-4, torch.nan))
    assert loss(true, in_a_room) + 1 < loss(shrunk, in_a_room)
    assert loss(true, stereo) == MomentWalk(moments=4, anchor=True)(true, stereo)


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


@pytest.mark.parametrize(
    "loss", [PaperWalk(), MomentWalk(), MomentWalk(anchor=True), ZeroNCE(), MonoCLR()]
)
def test_the_self_supervised_losses_never_read_the_labels(loss):
    estimator, data = StereoCRW(), batch()
    assert loss(estimator, data) == loss(estimator, data._replace(delays=None))
