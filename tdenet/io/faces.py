"""Finding and cropping faces in photos and videos, with facenet-pytorch's MTCNN."""

import functools
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageOps

from tdenet.errors import TdenetError, import_extra
from tdenet.io.atomic import StrPath
from tdenet.io.cache import cache_path, file_stamp, read_cache, write_cache
from tdenet.io.images import NotAPhotoError, read_photo
from tdenet.io.video import sample_pictures

log = logging.getLogger(__name__)

CROP_SIZE = 160
"""The side of a crop in pixels, which is FaceNet's input."""
Face = StrPath | Image.Image
"""A photo or a video of one person."""
Crop = Literal["tight", "wide"]
"""MTCNN's own box, or a square with a margin around it, as VoxCeleb's boxes are."""

_Box = tuple[int, int, int, int]

# The sides of MTCNN's box as shares of the wide one's: 107 × 144 in 193 × 192 pixels, on a face
# that was published with StereoCRW.
_TIGHT_WIDTH, _TIGHT_HEIGHT = 107 / 193, 144 / 192
_CACHE_VERSION = 1  # To be raised whenever the crops of a file would change.
# MTCNN's own last stage passes 0.7. A false face is worse than a missed one: it gives no error.
_MIN_PROBABILITY = 0.9
# In pixels of the resized picture. A smaller face would be mostly blur in its crop.
_MIN_FACE_SIZE = 24
_DETECTION_SIZES = (400, 1200)  # The larger finds the small faces of a group photo, slowly.
# Pictures of a video that are tried, since the first may be black or a title. Each is a detection.
_VIDEO_TRIES = 8


def find_face(source: Face, crop: Crop = "tight") -> np.ndarray:
    """The crop `(3, 160, 160)`, in bytes, of the largest face in a photo or early in a video."""
    is_image = isinstance(source, Image.Image)
    name = "the image" if is_image else str(source)
    for picture in _pictures(source, _VIDEO_TRIES):
        if boxes := _detect(picture):
            if len(boxes) > 1:
                log.warning("%s: holds %d faces; using the largest", name, len(boxes))
            return _cut(picture, boxes[0], crop)
    raise TdenetError("no face was found", name)


def find_faces(path: Path, count: int, crop: Crop = "tight") -> np.ndarray:
    """Crops `(n, 3, 160, 160)` of the largest face in up to `count` pictures of a file. Cached."""
    cache = cache_path("faces", _CACHE_VERSION, f"{file_stamp(path)} {count} {crop}")
    if cached := read_cache(cache):
        return cached["crops"]
    found = ((picture, _detect(picture)) for picture in _pictures(path, count))
    crops = [_cut(picture, boxes[0], crop) for picture, boxes in found if boxes]
    stacked = np.array(crops, np.uint8).reshape(-1, 3, CROP_SIZE, CROP_SIZE)
    write_cache(cache, {"crops": stacked})
    return stacked


def as_crop(picture: Image.Image) -> np.ndarray:
    """A picture that shows just a face, as `(3, 160, 160)` bytes."""
    resized = picture.resize((CROP_SIZE, CROP_SIZE), Image.Resampling.BILINEAR)
    return np.asarray(resized).transpose(2, 0, 1).copy()


def without_margin(picture: Image.Image) -> Image.Image:
    """The middle of a wide crop, where the tight one lies."""
    sides = picture.width * (1 - _TIGHT_WIDTH) / 2
    top = picture.height * (1 - _TIGHT_HEIGHT) / 2
    return picture.crop((sides, top, picture.width - sides, picture.height - top))


def _cut(picture: Image.Image, box: _Box, crop: Crop) -> np.ndarray:
    return as_crop(picture.crop(_widened(box, picture) if crop == "wide" else box))


def _widened(box: _Box, picture: Image.Image) -> _Box:
    """The square around `box`, moved and if need be shrunk to lie inside the picture."""
    left, top, right, bottom = box
    side = min(round(max(right - left, bottom - top) / _TIGHT_HEIGHT), *picture.size)
    new_left = min(max((left + right - side) // 2, 0), picture.width - side)
    new_top = min(max((top + bottom - side) // 2, 0), picture.height - side)
    return new_left, new_top, new_left + side, new_top + side


def _pictures(source: Face, count: int) -> Iterable[Image.Image]:
    if isinstance(source, Image.Image):
        return [ImageOps.exif_transpose(source).convert("RGB")]
    try:
        return [read_photo(source)]
    except NotAPhotoError:
        return sample_pictures(source, count)


def _detect(picture: Image.Image) -> list[_Box]:
    """The boxes of the faces, largest first."""
    longest = max(picture.size)
    for size in dict.fromkeys(min(size, longest) for size in _DETECTION_SIZES):
        # MTCNN misses a face that fills the picture, unless there is a border around it.
        border = max(size // 8, 20)
        small = picture.resize([max(side * size // longest, 1) for side in picture.size])
        boxes, probabilities = _detector().detect(ImageOps.expand(small, border, "grey"))
        if boxes is None:
            continue
        sure = boxes[probabilities >= _MIN_PROBABILITY].astype(float)
        in_picture = (sure - border) * longest / size
        corners = np.clip(in_picture, 0, [*picture.size, *picture.size]).round().astype(int)
        if found := [tuple(box.tolist()) for box in corners if (box[2:] > box[:2]).all()]:
            return found
    return []


@functools.cache
def _detector() -> Any:
    with torch.random.fork_rng(devices=[]):
        return import_extra("facenet_pytorch", "faces").MTCNN(min_face_size=_MIN_FACE_SIZE)
