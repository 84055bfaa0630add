"""From whatever `--method` names to an estimator. No file gets to run code."""

import pickle
import zipfile
from base64 import b64decode
from pathlib import Path
from typing import Any

import torch

from tdenet.errors import ModelError, TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.model_file import check_version, from_bytes
from tdenet.estimators.onnx_graph import EMBEDDED_MODEL, EXPORT_VERSION, OnnxGraph
from tdenet.io.atomic import StrPath
from tdenet.settings import unknown

Method = StrPath | Estimator

DEFAULT_METHOD = "pairnet"
BASELINE_METHOD = "paper-gcc-phat"
CHECKPOINT_VERSION = 1
_SHIPPED = Path(__file__).parent / "weights"
_MAX_EMBEDDED_BYTES = 1 << 31


def methods() -> list[str]:
    """The names of the shipped estimators."""
    return sorted(path.stem for path in _SHIPPED.glob("*.safetensors"))


def method_path(method: StrPath) -> Path:
    """The file behind a method: a shipped name, a file, or the folder of a training run."""
    name = DEFAULT_METHOD if method == "default" else method
    if isinstance(name, str) and name.lower() in methods():
        return _SHIPPED / f"{name.lower()}.safetensors"
    path = Path(method) / "model.safetensors" if Path(method).is_dir() else Path(method)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ModelError(f"{path}: no such file")
    raise ModelError(unknown("method", str(method), methods()))


def load_estimator(method: Method = DEFAULT_METHOD, **options: Any) -> Estimator:
    """Load a shipped method, a model file, a checkpoint or an export, on the CPU, for inference.

    `options` replace stored ones, as in `load_estimator("gcc-phat", beta=0.7)`. An estimator is
    returned as it is.
    """
    if isinstance(method, Estimator):
        return method
    path = method_path(method)
    try:
        if path.suffix.lower() == ".onnx":
            OnnxGraph.Options.parse(options)
            return OnnxGraph(path).eval()
        return from_bytes(_model_file(path), **options)
    except (TdenetError, OSError) as error:
        raise ModelError(f"{method}: {getattr(error, 'strerror', None) or error}") from error


def _model_file(path: Path) -> bytes:
    with path.open("rb") as file:
        is_archive = file.read(4) == b"PK\x03\x04"
    if not is_archive:
        return path.read_bytes()
    try:
        with zipfile.ZipFile(path) as archive:
            members = {Path(item.filename).name: item for item in archive.infolist()}
            if (
                EMBEDDED_MODEL in members
                and members[EMBEDDED_MODEL].file_size < _MAX_EMBEDDED_BYTES
            ):
                # torch.export.load would unpickle, so the graph in the archive is never touched.
                check_version(int(archive.read(members["format_version"])), EXPORT_VERSION)
                return b64decode(archive.read(members[EMBEDDED_MODEL]))
    except ModelError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, RuntimeError, EOFError) as error:
        raise ModelError("is a damaged archive") from error
    return bytes(read_checkpoint(path)[EMBEDDED_MODEL].numpy())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a Lightning checkpoint that tdenet wrote, as tensors and plain values only."""
    try:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ModelError("holds more than tensors and plain values, so it is not loaded") from error
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise ModelError("is not a checkpoint, or is damaged") from error
    if not isinstance(checkpoint, dict) or EMBEDDED_MODEL not in checkpoint:
        raise ModelError("is not a checkpoint written by tdenet")
    check_version(checkpoint["tdenet_format_version"], CHECKPOINT_VERSION)
    return checkpoint
