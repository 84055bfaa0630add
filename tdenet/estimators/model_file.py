"""The model file: safetensors, with the configuration, format version and provenance as metadata.

Lightning checkpoints and exported files embed a whole model file, so it has this one reader.
"""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tdenet import __version__
from tdenet.errors import ModelError, TdenetError, too_new
from tdenet.estimators.base import Estimator
from tdenet.io.atomic import StrPath, atomic_path
from tdenet.plugins import plugin_package
from tdenet.settings import Configurable, UnknownKindError

FORMAT = "tdenet-model"
FORMAT_VERSION = 1
# What a constructor may create beyond the stored weights: temporaries, and layers that it drops.
# More lets a false configuration waste more memory (this is 16 MB); less sends more valid files
# through the slow trial in `_build`.
_SPARE_ELEMENTS = 1 << 22
_NO_PACKAGES = ("tdenet", "__main__")


def to_bytes(estimator: Estimator) -> bytes:
    """The model file of `estimator`."""
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "tdenet_version": __version__,
        "config": json.dumps(estimator.config()),
        "provenance": json.dumps(estimator.provenance),
    }
    if packages := _packages(estimator):
        metadata["packages"] = json.dumps(packages)
    state = {name: tensor.cpu().contiguous() for name, tensor in estimator.state_dict().items()}
    return safetensors.torch.save(state, metadata)


def _packages(estimator: Estimator) -> dict[str, str]:
    """The package of each kind that is not tdenet's own. It serves an error message alone."""
    packages = {}
    for part in estimator.modules():
        top = type(part).__module__.partition(".")[0]
        if isinstance(part, Configurable) and part.has_own_kind and top not in _NO_PACKAGES:
            packages[part.kind] = plugin_package(part.plugin_group, part.kind) or top
    return packages


def save_estimator(estimator: Estimator, path: StrPath) -> Path:
    """Write a model file atomically."""
    content = to_bytes(estimator)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
    return Path(path)


def from_bytes(content: bytes, **options: Any) -> Estimator:
    """Read a model file. `options` replace those that it stores."""
    try:
        state = safetensors.torch.load(content)
        header_length = int.from_bytes(content[:8], "little")
        header = json.loads(content[8 : 8 + header_length])
        metadata = header.get("__metadata__") or {}
        if metadata.get("format") != FORMAT:
            raise ModelError("is a safetensors file, but not a tdenet model")
        check_version(int(metadata["format_version"]), FORMAT_VERSION)
        config = dict(json.loads(metadata["config"])) | options
        provenance = json.loads(metadata["provenance"])
        packages = dict(json.loads(metadata.get("packages", "{}")))
    except TdenetError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError("is not a model file, or is damaged") from error

    try:
        with torch.random.fork_rng(devices=[]):
            estimator = _build(config, state)
    except UnknownKindError as error:
        if error.kind not in packages:
            raise
        raise ModelError(
            f"its kind {error.kind!r} comes from the package {packages[error.kind]!r:.80}, "
            "which is not installed or does not register it"
        ) from error
    _check_shapes(estimator, state)
    for name, tensor in sorted(state.items()):
        if not tensor.isfinite().all():
            raise ModelError(f"its tensor {name!r} holds NaN or infinite values")
    estimator.load_state_dict(state)
    estimator.provenance = provenance
    return estimator.eval()


def _build(config: dict[str, Any], state: dict[str, Tensor]) -> Estimator:
    """Build `config`, unless it claims far more weights than the file's `state` holds."""
    stored = sum(tensor.numel() for tensor in state.values())
    with suppress(_LimitReached), _AllocationLimit(stored + _SPARE_ELEMENTS):
        return Estimator.build(config)
    # A trial on the meta device costs no memory, whatever sizes the file claims. It is the last
    # resort because it imports sympy and torch._dynamo, which take as long as torch itself.
    try:
        with torch.device("meta"):
            trial = Estimator.build(config)
    except (RuntimeError, TypeError) as error:  # A size overflows.
        raise ModelError("its configuration asks for tensors of an impossible size") from error
    _check_shapes(trial, state)
    return Estimator.build(config)


def _check_shapes(estimator: Estimator, state: dict[str, Tensor]) -> None:
    expected = estimator.state_dict()
    for name in sorted(expected.keys() | state.keys()):
        if name not in expected or name not in state or expected[name].shape != state[name].shape:
            raise ModelError(f"its tensor {name!r} does not fit its configuration")


class _LimitReached(Exception):
    """The next tensor would pass an `_AllocationLimit`."""


class _AllocationLimit(TorchFunctionMode):
    """Stops this thread before the tensors that it creates add up to more than `elements`."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self._remaining = elements

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        arguments = _flattened([*args, *kwargs.values()])
        if not any(isinstance(argument, Tensor) for argument in arguments):
            # This is a constructor, such as `empty` or `arange`, whose integers are its sizes.
            sizes = [argument for argument in arguments if isinstance(argument, int) and argument]
            self._remaining -= math.prod(sizes)
            if self._remaining < 0 or min(sizes, default=0) < 0:
                raise _LimitReached
        return func(*args, **kwargs)


def _flattened(arguments: list[Any]) -> list[Any]:
    """`arguments`, with each shape replaced by its sizes."""
    groups = (value if isinstance(value, tuple | list) else [value] for value in arguments)
    return [item for group in groups for item in group]


def check_version(found: int, known: int) -> None:
    """Refuse a stored format from a later release."""
    if found > known:
        raise ModelError(too_new(found, known))
