"""An exported ONNX graph, run by ONNX Runtime, as an estimator."""

import base64
import copy
import tempfile
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import ModelError, import_extra
from tdenet.estimators.base import Estimator, Evidence
from tdenet.estimators.model_file import check_version, from_bytes
from tdenet.estimators.tracknet import TrackNet
from tdenet.ops.filters import rate_ratio, resample
from tdenet.scores import DelayScores, Search

_EXTERNAL_FOLDER = "session.model_external_initializers_file_folder_path"
_NOT_OURS = "is not an ONNX file written by tdenet, or is damaged"
# A piece counts by its confidence, and by this much more, so that the sum is never zero.
_MIN_WEIGHT = 1e-3
EXPORT_VERSION = 1
"""Of an export's inputs, outputs and metadata. A later one is refused."""
EMBEDDED_MODEL = "tdenet_model"
"""The name under which an export or a checkpoint holds the model file that it came from."""


def load_onnx(path: Path) -> Estimator:
    """The graph in `path`. A tracker's takes a frame at a time, so its embedded model is faster."""
    runtime = import_extra("onnxruntime", "export")
    try:
        options = runtime.SessionOptions()
        with tempfile.TemporaryDirectory() as empty:  # So that it can name no other file.
            options.add_session_config_entry(_EXTERNAL_FOLDER, empty)
            session = runtime.InferenceSession(path.read_bytes(), options)
        metadata = session.get_modelmeta().custom_metadata_map
        version, content = int(metadata["format_version"]), metadata[EMBEDDED_MODEL]
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise ModelError(_NOT_OURS) from error
    check_version(version, EXPORT_VERSION)
    source = from_bytes(base64.b64decode(content))
    return source if isinstance(source, TrackNet) else OnnxGraph(session, source)


class OnnxGraph(Estimator):
    """Scores delays with the graph itself, so that edits to it, such as quantisation, show."""

    exportable = False

    def __init__(self, session: Any, source: Estimator) -> None:
        super().__init__()
        self._session, metadata = session, session.get_modelmeta().custom_metadata_map
        try:
            self._rate, self._step = float(metadata["rate_hz"]), float(metadata["lag_step_s"])
            self._max_delay = float(metadata["max_delay_ms"]) / 1000
        except (KeyError, ValueError) as error:
            raise ModelError(_NOT_OURS) from error
        self.calibration, self.provenance = source.calibration, source.provenance
        self.decode = metadata.get("decode", source.decode)
        self.hears_level, self.polish = source.hears_level, source.polish
        self.shrinkage, self.needs_face = source.shrinkage, source.needs_face
        self._face: Tensor | None = None
        self._highest_frequency = min(source.highest_frequency(), self._rate / 2)

    def highest_frequency(self) -> float:
        return self._highest_frequency

    def facing(self, crops: Tensor) -> Self:
        if not self.needs_face and self._face is None:
            return super().facing(crops)
        guided = copy.copy(self)
        guided.needs_face, guided._face = False, crops.float().cpu()
        return guided

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        self.check_face()
        if search.band or search.max_delay > self._max_delay * (1 + 1e-6):
            raise ModelError(
                f"this graph searches ±{1000 * self._max_delay:g} ms over all frequencies; "
                "export it again, or use the model file"
            )
        audio = resample(pairs, search.rate, self._rate).detach().cpu().numpy()
        inputs = {"audio": audio}
        if self._face is not None:
            inputs["face"] = self._face.expand(len(audio), -1, -1, -1).contiguous().numpy()
        try:
            confidence, log_probs = self._session.run(["confidence", "log_probs"], inputs)
        except Exception as error:
            raise ModelError("the ONNX graph fails on this audio; it may be damaged") from error
        weight = torch.from_numpy(confidence)[:, None] + _MIN_WEIGHT
        return ((torch.from_numpy(log_probs).exp() * weight).to(pairs.device),)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        step = self._step * self._rate / float(search.rate * rate_ratio(search.rate, self._rate))
        extra = search.reach(step) - evidence[0].shape[-1] // 2
        return DelayScores.from_counts(F.pad(evidence[0], (extra, extra)), step)
