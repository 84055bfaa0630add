"""Faces in training: pretrained weights, frozen features, and each batch's people."""

import zlib
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from tdenet.data.batches import Batch
from tdenet.data.people import FaceFeatures
from tdenet.errors import ModelError, RecipeError, import_extra
from tdenet.estimators import AudioVisual, Estimator
from tdenet.estimators.faces import FaceEncoder, FaceNet
from tdenet.estimators.state import load_tensors
from tdenet.io.cache import cache_path, read_cache, write_cache

_E = TypeVar("_E", bound=Estimator)

_CACHE_VERSION = 1
_CROPS_AT_ONCE = 32  # Bounds the memory of FaceNet for a person with thousands of pictures.


def load_face_weights(encoder: FaceEncoder, source: str) -> None:
    """Give a new FaceNet the weights of `source`: a file, or `vggface2` for the library's own."""
    if not isinstance(encoder, FaceNet) or encoder.is_pretrained:
        return
    if source == "vggface2":
        library = import_extra("facenet_pytorch", "faces")
        try:
            state = library.InceptionResnetV1(pretrained=source).state_dict()
        except Exception as error:  # The download, or a file that an earlier one left damaged.
            raise RecipeError(
                f"the vggface2 weights could not be fetched ({type(error).__name__}); "
                "pass face_weights=20180402-114759-vggface2.pt, from facenet-pytorch's releases"
            ) from error
    elif not Path(source).is_file():
        raise RecipeError(f"face_weights: {source}: no such file")
    try:
        encoder.load_trunk(state if source == "vggface2" else load_tensors(Path(source)))
    except ModelError as error:
        raise RecipeError(f"face_weights: {source}: {error}") from error


def cached_freeze(encoder: FaceEncoder) -> FaceFeatures:
    """`encoder.freeze`, through a cache that is keyed by the crops and the frozen weights."""
    weights = 0
    for parameter in encoder.parameters():
        if not parameter.requires_grad:
            weights = zlib.crc32(parameter.detach().numpy().tobytes(), weights)

    @torch.no_grad()
    def freeze(crops: Tensor) -> Tensor:
        key = f"{encoder.kind} {weights} {len(crops)} {zlib.crc32(crops.numpy().tobytes())}"
        path = cache_path("face-features", _CACHE_VERSION, key)
        if cached := read_cache(path):
            return torch.from_numpy(cached["features"])
        features = torch.cat([encoder.freeze(part) for part in crops.split(_CROPS_AT_ONCE)])
        write_cache(path, {"features": features.contiguous().numpy()})
        return features

    return FaceFeatures(freeze, encoder.crop)


def with_faces(estimator: _E, batch: Batch) -> _E:
    """`estimator`, facing the people of `batch` if it has any."""
    if isinstance(estimator, AudioVisual) and batch.faces is not None:
        return estimator.facing_features(batch.faces.to(estimator.device))
    return estimator
