"""The `.pth.tar` weights that were published with StereoCRW."""

import re
from typing import Any

import torch

from tdenet.errors import ModelError
from tdenet.estimators.audio_visual import AudioVisual
from tdenet.estimators.faces import FaceNet
from tdenet.estimators.state import load_checked
from tdenet.estimators.stereocrw import StereoCRW

_AUDIO_VISUAL_VOTES = 512  # As in the paper's table 4.
_OVERSAMPLE = 32  # The mode then takes the authors' cluster of ±0.05 samples.
_WINDOW_KEY, _WINDOW_LENGTH = "trans.window", 256  # The STFT's, as the authors save it.
_WINDOW_TOLERANCE = 1e-3  # Passes a window in half precision, and no symmetric one (0.009 off).


def from_published(checkpoint: dict[str, Any]) -> StereoCRW:
    """Build an estimator from a published checkpoint, and report every key that does not fit."""
    state = checkpoint["state_dict"]
    if not isinstance(state, dict):
        raise ModelError("its state_dict is not a table of tensors")
    given = {re.sub(r"^(module\.)?(net\.)?", "", str(key)): value for key, value in state.items()}
    if _WINDOW_KEY in given:
        _check_window(given.pop(_WINDOW_KEY))
    with torch.random.fork_rng(devices=[]):
        has_vision = any(key.startswith("vision_net.") for key in given)
        estimator = _audio_visual(given) if has_vision else _audio(given)
    progress = {
        key: checkpoint[key] for key in ("epoch", "step") if type(checkpoint.get(key)) is int
    }
    estimator.provenance = {"imported_from": "a published StereoCRW checkpoint", **progress}
    return estimator


def _check_window(window: Any) -> None:
    """The checkpoint holds the STFT's window. The encoder makes its own, which must be the same."""
    hann = torch.hann_window(_WINDOW_LENGTH)
    has_shape = isinstance(window, torch.Tensor) and window.shape == hann.shape
    if not has_shape or not torch.allclose(window.float(), hann, rtol=0, atol=_WINDOW_TOLERANCE):
        raise ModelError(
            f"its {_WINDOW_KEY} is not the periodic Hann window of {_WINDOW_LENGTH} samples "
            "that the paper's ResNet-9 uses"
        )


def _audio(state: dict[str, Any]) -> StereoCRW:
    encoder = {"kind": "resnet9", "hears_level": True}
    estimator = StereoCRW(encoder=encoder, readout="votes", oversample=_OVERSAMPLE)
    load_checked(estimator.encoder, state, "the paper's ResNet-9")
    return estimator


def _audio_visual(state: dict[str, Any]) -> AudioVisual:
    estimator = AudioVisual(
        encoder={"kind": "guided-resnet9", "hears_level": True},
        faces={"kind": "facenet", "crop": "wide"},
        readout="votes",
        votes=_AUDIO_VISUAL_VOTES,
        oversample=_OVERSAMPLE,
    )
    assert isinstance(estimator.faces, FaceNet)
    vision = _submodule_state(state, "vision_net.")
    audio = {
        k.removeprefix("audio_net."): v for k, v in state.items() if not k.startswith("vision_net.")
    }
    load_checked(estimator.encoder, audio, "the paper's audio-visual ResNet-9")
    load_checked(
        estimator.faces.last_linear, _submodule_state(vision, "last_linear."), "the last face layer"
    )
    estimator.faces.load_trunk(vision)
    return estimator


def _submodule_state(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
