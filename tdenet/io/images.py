"""Photos, upright and in RGB, however they were saved."""

import warnings

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath

PHOTO_SUFFIXES = frozenset(
    [".avif", ".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"]
)
# A phone's largest usual photo has 108 million. More is likelier a file made to exhaust the memory.
MAX_PIXELS = 120_000_000
_FORMATS = ("AVIF", "BMP", "GIF", "JPEG", "PNG", "TIFF", "WEBP")  # Some others run programs.


class NotAPhotoError(TdenetError):
    """The file is in no known format for photos."""


def read_photo(path: StrPath) -> Image.Image:
    """Decode a photo, and turn it as its EXIF tag says."""
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            return _to_rgb(ImageOps.exif_transpose(image))
    except UnidentifiedImageError as error:
        raise NotAPhotoError("is not a photo in a known format, or is damaged", path) from error
    except Image.DecompressionBombError as error:
        raise TdenetError(f"has over {MAX_PIXELS // 10**6} million pixels", path) from error
    except Exception as error:  # Pillow's decoders raise many kinds of error on a damaged file.
        cause = getattr(error, "strerror", None) or "is a truncated or damaged photo"
        raise TdenetError(cause.lower(), path) from error


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):  # Pillow would clip 16 bits to 8, and not scale them.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if not image.has_transparency_data:
        return image.convert("RGB")
    backdrop = Image.new("RGBA", image.size, "grey")
    return Image.alpha_composite(backdrop, image.convert("RGBA")).convert("RGB")
