import pickle

import numpy as np
import pytest
import torch
from scipy.signal import get_window

from tdenet import ModelError, convert_model, estimate_delay, load_estimator
from tdenet.estimators.state import load_tensors
from tests.estimators.checkpoints import audio_network, published_state, save_published
from tests.estimators.test_loading import Trap
from tests.signals import delayed_pair


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(1)
    network = audio_network()
    network(torch.randn(4, 2, 128, 128))  # Gives the batch norms statistics of their own.
    return network.eval().requires_grad_(False)


def embed(network, window):
    padded, hop = np.pad(window, 128, mode="reflect"), len(window) // 128
    frames = np.lib.stride_tricks.sliding_window_view(padded, 256)[::hop][:-1]
    spectra = np.fft.rfft(frames * get_window("hann", 256))[:, :-1]
    vector = network(torch.tensor(np.array([[spectra.real, spectra.imag]]), dtype=torch.float32))[0]
    return vector / vector.norm()


@pytest.mark.parametrize(
    ("prefix", "numpy_version", "zipped"),
    [("module.", 1, True), ("module.", 2, False), ("", 1, False), ("", 2, True)],
)
def test_imported_weights_embed_like_torchvisions_network(
    network, tmp_path, prefix, numpy_version, zipped
):
    state = published_state(prefix, net=network)
    published = save_published(tmp_path / "w.pth.tar", state, numpy_version, zipped)
    assert (b"numpy.core.multiarray" in published.read_bytes()) == (numpy_version == 1)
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
        save_published(tmp_path / "w.pth.tar", published_state(net=network)),
        votes=16,
        temperature=0.002,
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
        load_estimator(save_published(tmp_path / "w.pth.tar", state))


@pytest.mark.parametrize(
    "window", [torch.hann_window(256, periodic=False), torch.hann_window(512), "hann"]
)
def test_another_window_than_ours_is_refused(network, tmp_path, window):
    state = published_state(net=network) | {"module.trans.window": window}
    with pytest.raises(ModelError, match="not the periodic Hann window of 256"):
        load_estimator(save_published(tmp_path / "w.pth.tar", state))


@pytest.mark.parametrize("allowed", [[], [np.dtype, np._core.multiarray.scalar]])
def test_numpy_scalars_become_numbers_and_the_users_allow_list_stays(tmp_path, allowed):
    scalars = [np.float64(0.1), np.float32(0.5), np.int64(-7), np.bool_(True)]
    torch.save({"values": scalars}, tmp_path / "w.pt")
    with torch.serialization.safe_globals(allowed):
        before = set(torch.serialization.get_safe_globals())
        values = load_tensors(tmp_path / "w.pt")["values"]
        assert set(torch.serialization.get_safe_globals()) == before
    assert (values, list(map(type, values))) == ([0.1, 0.5, -7, True], [float, float, int, bool])


class ObjectScalar:
    def __init__(self, content):
        self.content = content

    def __reduce__(self):
        return np._core.multiarray.scalar, (np.dtype(object), self.content)


def test_a_scalar_of_objects_is_refused(tmp_path):
    before = set(torch.serialization.get_safe_globals())
    torch.save({"lr": ObjectScalar(pickle.dumps(Trap(tmp_path / "ran")))}, tmp_path / "w.pth.tar")
    with pytest.raises(ModelError, match="more than tensors"):
        load_estimator(tmp_path / "w.pth.tar")
    assert not (tmp_path / "ran").exists()
    assert set(torch.serialization.get_safe_globals()) == before
