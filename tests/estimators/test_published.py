import numpy as np
import pytest
import torch
from scipy.signal import get_window
from torchvision.models.resnet import BasicBlock, ResNet

from tdenet import ModelError, convert_model, estimate_delay, load_estimator
from tests.signals import delayed_pair


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(1)
    network = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=128)
    network.conv1 = torch.nn.Conv2d(2, 64, 7, stride=2, padding=3, bias=False)
    network(torch.randn(4, 2, 128, 128))  # Gives the batch norms statistics of their own.
    return network.eval().requires_grad_(False)


def publish(path, state, prefix="module.net.", **options):
    state = {prefix + key: value for key, value in state.items()}
    torch.save({"epoch": 3, "step": 9, "state_dict": state, "optimizer": {}}, path, **options)
    return path


def embed(network, window):
    padded, hop = np.pad(window, 128, mode="reflect"), len(window) // 128
    frames = np.lib.stride_tricks.sliding_window_view(padded, 256)[::hop][:-1]
    spectra = np.fft.rfft(frames * get_window("hann", 256))[:, :-1]
    vector = network(torch.tensor(np.array([[spectra.real, spectra.imag]]), dtype=torch.float32))[0]
    return vector / vector.norm()


@pytest.mark.parametrize(("prefix", "zipped"), [("module.net.", True), ("net.", False)])
def test_imported_weights_embed_like_torchvisions_network(network, tmp_path, prefix, zipped):
    published = publish(
        tmp_path / "w.pth.tar", network.state_dict(), prefix, _use_new_zipfile_serialization=zipped
    )
    estimator = load_estimator(convert_model(published, tmp_path / "w.safetensors"))
    wave = delayed_pair(0)[0, :1036]
    with torch.no_grad():
        found = estimator.encoder(torch.from_numpy(wave)[None], 3, 4)[0]
    expected = torch.stack([embed(network, wave[start : start + 1024]) for start in (0, 4, 8)])
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_votes_are_softmax_weighted_delays_of_inner_nodes_at_the_audios_own_level(
    network, tmp_path
):
    estimator = load_estimator(
        publish(tmp_path / "w.pth.tar", network.state_dict()), votes=16, temperature=0.002
    )
    pair, lags = 0.2 * delayed_pair(2 / 16_000, seconds=0.065), torch.arange(-4, 5)
    left, right = (torch.stack([embed(network, x[n : n + 1024]) for n in range(16)]) for x in pair)
    votes = [((right[n + lags] @ left[n] / 0.002).softmax(0) * lags).sum() for n in range(4, 12)]
    found = estimate_delay(pair, 16_000, method=estimator, max_delay=4 / 16_000, decode="mean")
    assert found.delay * 16_000 == pytest.approx(np.mean(votes), abs=0.07)


def test_every_key_that_does_not_fit_is_reported(network, tmp_path):
    state = network.state_dict() | {"fc.bias": torch.zeros(64), "head.weight": torch.zeros(1)}
    del state["layer2.0.conv1.weight"]
    report = (
        r"missing: layer2.0.conv1.weight; 1 unexpected: head.weight; 1 of the wrong shape: fc.bias"
    )
    with pytest.raises(ModelError, match=report):
        load_estimator(publish(tmp_path / "w.pth.tar", state))
