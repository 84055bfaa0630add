"""Weights that were saved by other programs: read without running code, and checked key by key."""

import pickle
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tdenet.errors import ModelError
from tdenet.estimators.numpy_scalars import NotANumberError, numpy_scalars_as_numbers

_LISTED_KEYS = 8  # Enough to show the pattern of a mismatch, in a message of one line.


def load_tensors(path: Path) -> dict[str, Any]:
    """What `torch.save` wrote, if it is tensors and plain values."""
    try:
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),
            numpy_scalars_as_numbers(),
        ):
            return dict(torch.load(file, map_location="cpu", weights_only=True))
    except Exception as error:  # A damaged pickle can raise nearly anything.
        names_code = isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error)
        if names_code or isinstance(error, NotANumberError):
            raise ModelError(
                "holds more than tensors and plain values, so is not loaded"
            ) from error
        raise ModelError("is not a model file or checkpoint, or is damaged") from error


def load_checked(module: nn.Module, given: dict[str, Any], name: str) -> None:
    """Load `given` into `module`, or report every key that does not fit the network `name`."""
    if not all(isinstance(value, Tensor) for value in given.values()):
        raise ModelError("its state_dict is not a table of tensors")
    own = module.state_dict()
    # Old versions of PyTorch did not count batches, and inference does not need the count.
    given = {key: own[key] for key in own if key.endswith("num_batches_tracked")} | given
    shared = [key for key in own if key in given]
    faults = {
        "missing": [key for key in own if key not in given],
        "unexpected": [key for key in given if key not in own],
        "of the wrong shape": [key for key in shared if own[key].shape != given[key].shape],
        "not finite": [key for key in shared if not given[key].isfinite().all()],
    }
    report = [f"{len(keys)} {fault}: {_listed(keys)}" for fault, keys in faults.items() if keys]
    if report:
        raise ModelError(f"its keys do not fit {name}; {'; '.join(report)}")
    module.load_state_dict(given)


def _listed(keys: list[str]) -> str:
    return ", ".join(keys[:_LISTED_KEYS]) + (", …" if len(keys) > _LISTED_KEYS else "")
