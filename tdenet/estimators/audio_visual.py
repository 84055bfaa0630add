"""Visually guided estimation (Chen et al., section 3.2): the delay of the person in a photo."""

import copy
from typing import Any, Self

from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Estimator
from tdenet.estimators.encoders.guided import GuidedEncoder
from tdenet.estimators.faces import FaceEncoder
from tdenet.estimators.stereocrw import StereoCRW
from tdenet.io.faces import Crop


class AudioVisual(StereoCRW, kind="audio-visual"):
    """StereoCRW whose encoder also sees a face: the g of equation 6."""

    class Options(StereoCRW.Options):
        encoder: dict[str, Any] = Field(default={"kind": "guided-spectral"})
        """One that takes a face: its `kind`, and that kind's keys."""
        faces: dict[str, Any] = Field(default={"kind": "small"})
        """The encoder of faces: its `kind`, and that kind's keys."""

    needs_face = True
    reference_length = 15_360  # The paper's window of 0.96 s.
    _vectors: Tensor | None

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.faces = FaceEncoder.build(self.options.faces)
        self.exportable = self.exportable and self.faces.exportable
        self.register_buffer("_vectors", None, persistent=False)

    def config(self) -> dict[str, Any]:
        return super().config() | {"faces": self.faces.config()}

    def facing(self, crops: Tensor) -> Self:
        return self.facing_features(self.faces.freeze(crops.to(self.device)))

    def facing_features(self, features: Tensor) -> Self:
        """Like `facing`, for what `faces.freeze` made of the crops."""
        guided = copy.copy(self)  # It shares the weights, and has buffers of its own.
        guided._buffers = self._buffers | {"_vectors": self.faces(features)}
        guided.needs_face = False
        return guided

    def _features(self, pairs: Tensor, nodes: int, stride: int) -> Tensor:
        self.check_face()
        assert self._vectors is not None
        assert isinstance(self.encoder, GuidedEncoder)
        # There is one face for all pairs, or one for each.
        vectors = self._vectors[:, None] + pairs.new_zeros(pairs.shape[0], 2, 1)
        return self.encoder.guided(pairs.flatten(0, 1), vectors.flatten(0, 1), nodes, stride)


def face_crop(estimator: Estimator) -> Crop:
    """The box around a face that `estimator.facing` expects."""
    return estimator.faces.crop if isinstance(estimator, AudioVisual) else "tight"
