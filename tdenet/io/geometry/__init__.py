"""Where the microphones are: a file in any of the known formats, a preset, or an array."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.geometry.acoular import is_xml, parse_acoular
from tdenet.io.geometry.base import Geometry, check_positions
from tdenet.io.geometry.odas import is_odas, parse_odas
from tdenet.io.geometry.presets import PRESETS, is_preset, preset_geometry
from tdenet.io.geometry.table import parse_table
from tdenet.io.text import read_text

__all__ = ["Geometry", "Mics", "read_geometry", "read_positions"]

Mics = StrPath | Geometry | ArrayLike
"""A geometry file, a preset, one that was read, or positions `(microphones, 2 or 3)` in metres."""


def read_geometry(mics: Mics, files: Sequence[StrPath] = ()) -> Geometry:
    """The positions of the microphones, and their channels if `mics` knows them.

    If a column of a table names each of several `files`, those rows are taken in that order.
    """
    if isinstance(mics, Geometry):
        name, geometry = "the geometry", mics
    elif not isinstance(mics, str | os.PathLike):
        name, geometry = "the geometry", Geometry(_from_array(mics))
    elif isinstance(mics, str) and is_preset(mics) and not Path(mics).is_file():
        name, geometry = mics, preset_geometry(mics)
    else:
        name, geometry = str(mics), _from_file(mics, files)
    check_positions(geometry.positions, name)
    return geometry


def read_positions(mics: Mics, files: Sequence[StrPath] = ()) -> np.ndarray:
    """The positions `(microphones, 3)` of `read_geometry`."""
    return read_geometry(mics, files).positions


def _from_file(path: StrPath, files: Sequence[StrPath]) -> Geometry:
    if not Path(path).exists():
        raise TdenetError(f"no such file, and none of the presets {PRESETS}", path)
    text = read_text(path)
    if is_xml(text):
        return Geometry(parse_acoular(text, str(path)))
    if is_odas(text):
        return parse_odas(text, str(path))
    return Geometry(parse_table(text, str(path), files))


def _from_array(mics: ArrayLike) -> np.ndarray:
    try:
        positions = np.asarray(mics.cpu() if hasattr(mics, "cpu") else mics).astype(float)
    except (TypeError, ValueError) as error:
        raise TdenetError("the geometry must be numbers of the shape (microphones, 3)") from error
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        raise TdenetError(
            f"the geometry must have the shape (microphones, 3), not {positions.shape}; "
            "is it transposed?"
        )
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
