import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from tdenet import ModelError, load_estimator, methods
from tdenet.estimators import PairNet, save_estimator
from tdenet.estimators.loading import method_path


def rewrite(path, **changes):
    with safetensors.safe_open(method_path("pairnet"), "pt") as file:
        metadata = file.metadata() | changes
    safetensors.torch.save_file(safetensors.torch.load_file(method_path("pairnet")), path, metadata)
    return path


def test_a_model_file_round_trips(tmp_path):
    estimator, pair = PairNet(channels=8, layers=2).eval(), torch.randn(2, 2000)
    estimator.provenance = {"note": "mine"}
    loaded = load_estimator(save_estimator(estimator, tmp_path / "m.safetensors"))
    assert (loaded.config(), loaded.provenance) == (estimator.config(), {"note": "mine"})
    torch.testing.assert_close(loaded(pair, 16_000).log_probs, estimator(pair, 16_000).log_probs)


def test_shipped_weights_are_under_2_mb():
    assert max(method_path(name).stat().st_size for name in methods()) < 2e6


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": "2"}, "format version 2"),
        ({"format": "pt"}, "not a tdenet model"),
        ({"config": json.dumps({"kind": "os.system"})}, "unknown kind"),
        ({"config": json.dumps({"kind": "pairnet", "channels": 1024})}, "does not fit"),
        ({"config": "[1]"}, "damaged"),
    ],
)
def test_a_wrong_model_file_is_refused(tmp_path, changes, cause):
    with pytest.raises(ModelError, match=cause):
        load_estimator(rewrite(tmp_path / "m.safetensors", **changes))


@given(cut=st.floats(0, 0.999), suffix=st.sampled_from([".safetensors", ".ckpt", ".onnx", ".pt2"]))
def test_a_cut_file_is_refused(tmp_path_factory, cut, suffix):
    content, path = (
        method_path("stereocrw").read_bytes(),
        tmp_path_factory.mktemp("cut") / f"m{suffix}",
    )
    path.write_bytes(content[: int(cut * len(content))])
    with pytest.raises(ModelError, match="damaged"):
        load_estimator(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_cannot_run_code(tmp_path):
    torch.save({"tdenet_model": Trap(tmp_path / "ran")}, tmp_path / "m.ckpt")
    with pytest.raises(ModelError, match="more than tensors"):
        load_estimator(tmp_path / "m.ckpt")
    assert not (tmp_path / "ran").exists()


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(ModelError, match="did you mean 'gcc-phat'"):
        load_estimator("gccphat")
