"""ResNet-9's windows, and training it in groups."""

import copy

import pytest
import torch

from tdenet.data.batches import Batch
from tdenet.estimators import StereoCRW
from tdenet.estimators.encoders import ResNet9
from tdenet.training.losses import PaperWalk

NODES = 3


@pytest.mark.parametrize(
    ("samples", "nodes", "stride", "window"),
    [(7807, 128, 1, 7680), (15_871, 512, 1, 15_360), (1220, 49, 4, 1024), (1152, 128, 1, 1024)],
)
def test_the_clips_of_the_paper_and_of_its_code_give_its_windows(samples, nodes, stride, window):
    seen = []
    ramp = torch.arange(samples)[None].float()
    ResNet9(width=1).embed_nodes(lambda w: seen.append(w) or w[:, :2], ramp, nodes, stride)
    assert torch.equal(torch.cat(seen), ramp[0].unfold(0, window, stride)[:nodes])


def test_the_walk_encodes_each_of_its_three_views_once():
    estimator, windows = StereoCRW(encoder={"kind": "resnet9", "width": 2}), []
    estimator.encoder.conv1.register_forward_hook(lambda _, x, y: windows.append(len(y)))
    clips = torch.randn(2, 1, 2, 300)
    PaperWalk(nodes=NODES)(estimator, Batch(clips, clips, None, None, None, None))
    assert sum(windows) == 3 * 2 * NODES


def test_groups_save_no_activations_and_give_the_gradient_of_separate_passes(monkeypatch):
    """Each of the authors' GPUs takes its share of a batch through batch norm on its own."""
    grouped, waves = ResNet9(width=4), torch.randn(4, 300)
    separate, direction = copy.deepcopy(grouped), torch.randn(4, NODES, 128)
    expected = torch.cat([separate(half, NODES, 4) for half in waves.chunk(2)])
    (expected * direction).sum().backward()

    monkeypatch.setattr(ResNet9, "training_group", lambda *_: 2 * NODES)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: sizes.append(saved.numel()) or saved, lambda saved: saved
    ):
        found = grouped(waves, NODES, 4)
    (found * direction).sum().backward()

    assert max(sizes) <= direction.numel()
    for ours, theirs in zip(grouped.parameters(), separate.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)
    torch.testing.assert_close(grouped.bn1.running_var, separate.bn1.running_var)
