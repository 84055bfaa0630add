"""From whatever `--method` names to an estimator. No file gets to run code."""

import logging
import zipfile
from base64 import b64decode
from pathlib import Path
from typing import Any

import torch

from tdenet.errors import ModelError, TdenetError
from tdenet.estimators.audio_visual import face_crop
from tdenet.estimators.base import Estimator
from tdenet.estimators.learned import LearnedEstimator
from tdenet.estimators.model_file import check_version, from_bytes, save_estimator, to_bytes
from tdenet.estimators.onnx_graph import EMBEDDED_MODEL, EXPORT_VERSION, OnnxGraph, load_onnx
from tdenet.estimators.published import from_published
from tdenet.estimators.state import load_tensors
from tdenet.io.atomic import StrPath, check_output
from tdenet.io.faces import Face, find_face
from tdenet.plugins import plugin_names
from tdenet.settings import unknown

log = logging.getLogger(__name__)

Method = StrPath | Estimator

DEFAULT_METHOD = "pairnet"
DEFAULT_TRACKER = "tracknet"
BASELINE_METHOD = "paper-gcc-phat"
CHECKPOINT_VERSION = 1
_SHIPPED = Path(__file__).parent / "weights"
_ZIP_MAGIC = b"PK\x03\x04"
# Bounds what a small archive can unpack to, and is far above the size of any model here.
_MAX_EMBEDDED_BYTES = 1 << 31


def methods() -> list[str]:
    """The names of the shipped estimators, and of those that other packages register."""
    return sorted(_shipped() | plugin_names(Estimator.plugin_group))


def _shipped() -> set[str]:
    return {path.stem for path in _SHIPPED.glob("*.safetensors")}


def _is_plugin(method: StrPath) -> bool:
    """A shipped name comes first, and then a file or a run's folder."""
    if not isinstance(method, str) or method.lower() in _shipped() or _stored(method).is_file():
        return False
    return method in plugin_names(Estimator.plugin_group)


def _stored(method: StrPath) -> Path:
    return Path(method) / "model.safetensors" if Path(method).is_dir() else Path(method)


def method_files(method: Method) -> list[Path]:
    """The files that a method is read from, which no output may replace."""
    return [] if isinstance(method, Estimator) or _is_plugin(method) else [method_path(method)]


def method_path(method: StrPath) -> Path:
    """The file behind a method: a shipped name, a file, or the folder of a training run."""
    name = DEFAULT_METHOD if method == "default" else method
    if isinstance(name, str) and name.lower() in _shipped():
        return _SHIPPED / f"{name.lower()}.safetensors"
    path = _stored(method)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ModelError("no such file", path)
    raise ModelError(unknown("method", str(method), methods()))


def load_estimator(
    method: Method = DEFAULT_METHOD, *, face: Face | None = None, **options: Any
) -> Estimator:
    """Load a shipped method, a plug-in, a model file, a checkpoint or an export, on the CPU.

    `options` replace stored ones, as in `load_estimator("gcc-phat", beta=0.7)`. An estimator is
    returned as it is. With `face`, an audio-visual model listens for the person in that photo.
    """
    estimator = method if isinstance(method, Estimator) else _load(method, options)
    if face is None:
        return estimator
    crop = torch.from_numpy(find_face(face, face_crop(estimator)))
    with torch.no_grad():
        return estimator.facing(crop[None])


def _load(method: StrPath, options: dict[str, Any]) -> Estimator:
    if _is_plugin(method):
        return _build_plugin(str(method), options)
    path = method_path(method)
    try:
        if path.suffix.lower() == ".onnx":
            OnnxGraph.Options.parse(options)
            return load_onnx(path).eval()
        return from_bytes(_model_file(path), **options)
    except (TdenetError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise ModelError(cause, method) from error


def _build_plugin(kind: str, options: dict[str, Any]) -> Estimator:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # The same command gives the same answer.
        estimator = Estimator.build({"kind": kind, **options})
    if isinstance(estimator, LearnedEstimator) and not estimator.provenance:
        log.warning("%s has its untrained weights; train it, and give the run's folder", kind)
    return estimator.eval()


def _model_file(path: Path) -> bytes:
    """The model file that `path` is, holds, or converts to."""
    with path.open("rb") as file:
        head = file.read(9)  # Safetensors starts with a length of 8 bytes, and then JSON.
    if head.startswith(_ZIP_MAGIC) and (embedded := _from_export(path)):
        return embedded
    if head.endswith(b"{") and not head.startswith(_ZIP_MAGIC):
        return path.read_bytes()
    saved = load_tensors(path)
    if EMBEDDED_MODEL not in saved and "state_dict" in saved:
        return to_bytes(from_published(saved))
    return bytes(_valid_checkpoint(saved)[EMBEDDED_MODEL].numpy())


def _from_export(path: Path) -> bytes | None:
    """The model in a `.pt2`. Its graph is never touched, since `torch.export.load` unpickles."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {Path(item.filename).name: item for item in archive.infolist()}
            if EMBEDDED_MODEL not in members:
                return None
            version = int(archive.read(members["format_version"]))
            with archive.open(members[EMBEDDED_MODEL]) as member:
                content = b64decode(member.read(_MAX_EMBEDDED_BYTES))
    except (zipfile.BadZipFile, KeyError, ValueError, RuntimeError, EOFError) as error:
        raise ModelError("is a damaged archive") from error
    check_version(version, EXPORT_VERSION)
    return content


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a Lightning checkpoint that tdenet wrote."""
    return _valid_checkpoint(load_tensors(path))


def _valid_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    version = checkpoint.get("tdenet_format_version")
    if not isinstance(version, int) or not isinstance(checkpoint.get(EMBEDDED_MODEL), torch.Tensor):
        raise ModelError("is not a checkpoint written by tdenet")
    check_version(version, CHECKPOINT_VERSION)
    return checkpoint


def convert_model(method: StrPath, out: StrPath) -> Path:
    """Write published weights, a checkpoint or a `.pt2` export as a model file."""
    check_output(out, method_files(method))
    estimator = load_estimator(method)
    if isinstance(estimator, OnnxGraph):
        raise ModelError("an ONNX graph cannot be turned back into a model file", method)
    return save_estimator(estimator, out)
