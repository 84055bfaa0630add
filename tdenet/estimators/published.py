"""The `.pth.tar` weights that were published with StereoCRW."""

import re
from typing import Any

import torch
from torch import Tensor

from tdenet.errors import ModelError
from tdenet.estimators.stereocrw import StereoCRW

_LISTED_KEYS = 8


def from_published(checkpoint: dict[str, Any]) -> StereoCRW:
    """Build an estimator from a published checkpoint, and report every key that does not fit."""
    state = checkpoint["state_dict"]
    if not isinstance(state, dict) or not all(
        isinstance(value, Tensor) for value in state.values()
    ):
        raise ModelError("its state_dict is not a table of tensors")
    given = {re.sub(r"^(module\.)?(net\.)?", "", str(key)): value for key, value in state.items()}
    if any(key.startswith("vision_net.") for key in given):
        raise ModelError("holds the audio-visual network, and only the audio networks can be read")
    with torch.random.fork_rng(devices=[]):
        estimator = StereoCRW(encoder={"kind": "resnet9", "hears_level": True}, readout="votes")
    own = estimator.encoder.state_dict()
    # Old versions of PyTorch did not count batches, and inference does not need the count.
    given = {key: own[key] for key in own if key.endswith("num_batches_tracked")} | given
    shared = [key for key in own if key in given]
    faults = {
        "missing": [key for key in own if key not in given],
        "unexpected": [key for key in given if key not in own],
        "of the wrong shape": [key for key in shared if own[key].shape != given[key].shape],
        "not finite": [key for key in shared if not given[key].isfinite().all()],
    }
    if report := [
        f"{len(keys)} {fault}: {_listed(keys)}" for fault, keys in faults.items() if keys
    ]:
        raise ModelError(f"its keys do not fit the paper's ResNet-9; {'; '.join(report)}")
    estimator.encoder.load_state_dict(given)
    progress = {
        key: checkpoint[key] for key in ("epoch", "step") if type(checkpoint.get(key)) is int
    }
    estimator.provenance = {"imported_from": "a published StereoCRW checkpoint", **progress}
    return estimator


def _listed(keys: list[str]) -> str:
    return ", ".join(keys[:_LISTED_KEYS]) + (", …" if len(keys) > _LISTED_KEYS else "")
