"""The model file: safetensors, with the configuration, format version and provenance as metadata.

Lightning checkpoints and exported files embed a whole model file, so it has this one reader.
"""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError

from tdenet import __version__
from tdenet.errors import ModelError, TdenetError, too_new
from tdenet.estimators.base import Estimator
from tdenet.io.atomic import StrPath, atomic_path

FORMAT = "tdenet-model"
FORMAT_VERSION = 1


def to_bytes(estimator: Estimator) -> bytes:
    """The model file of `estimator`."""
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "tdenet_version": __version__,
        "config": json.dumps(estimator.config()),
        "provenance": json.dumps(estimator.provenance),
    }
    state = {name: tensor.cpu().contiguous() for name, tensor in estimator.state_dict().items()}
    return safetensors.torch.save(state, metadata)


def save_estimator(estimator: Estimator, path: StrPath) -> Path:
    """Write a model file atomically."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(to_bytes(estimator))
    return Path(path)


def from_bytes(content: bytes, **options: Any) -> Estimator:
    """Read a model file. `options` replace those that it stores."""
    try:
        state = safetensors.torch.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        metadata = header.get("__metadata__") or {}
        if metadata.get("format") != FORMAT:
            raise ModelError("is a safetensors file, but not a tdenet model")
        check_version(int(metadata["format_version"]), FORMAT_VERSION)
        config, provenance = json.loads(metadata["config"]), json.loads(metadata["provenance"])
        config = dict(config) | options
    except TdenetError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError("is not a model file, or is damaged") from error

    # A trial on the meta device costs no memory, whatever sizes the file claims.
    with torch.device("meta"):
        expected = Estimator.build(config).state_dict()
    for name in sorted(expected.keys() | state.keys()):
        if name not in expected or name not in state or expected[name].shape != state[name].shape:
            raise ModelError(f"its tensor {name!r} does not fit its configuration")
        if not state[name].isfinite().all():
            raise ModelError(f"its tensor {name!r} holds NaN or infinite values")
    with torch.random.fork_rng(devices=[]):
        estimator = Estimator.build(config)
    estimator.load_state_dict(state)
    estimator.provenance = provenance
    return estimator.eval()


def check_version(found: int, known: int) -> None:
    """Refuse a stored format from a later release."""
    if found > known:
        raise ModelError(too_new(found, known))
