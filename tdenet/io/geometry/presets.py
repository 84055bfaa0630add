"""Preset geometries: regular shapes, and common boards."""

import math

import numpy as np

from tdenet.errors import TdenetError
from tdenet.io.geometry.base import MAX_MICROPHONES, Geometry

_SHAPES = {
    "pair": "pair:SPACING",
    "line": "line:COUNT:SPACING",
    "circle": "circle:COUNT:RADIUS[:START_DEG][:cw]",
}
_IS_CLOCKWISE = {"cw": True, "clockwise": True}
_IS_CLOCKWISE |= dict.fromkeys(["ccw", "anticlockwise", "counterclockwise"], False)


def _circle(count: int, radius: float, start_deg: float = 0, clockwise: bool = False) -> np.ndarray:
    turned_deg = 360 * np.arange(count) / count
    azimuth = np.radians(start_deg - turned_deg if clockwise else start_deg + turned_deg)
    return radius * np.stack([np.cos(azimuth), np.sin(azimuth), np.zeros(count)], axis=1)


def _on_sphere(radius: float, azimuths_deg: list[int], elevations_deg: list[int]) -> np.ndarray:
    azimuth, elevation = np.radians([azimuths_deg, elevations_deg])
    flat = np.cos(elevation)
    return radius * np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], 1)


def _along_y(offsets: np.ndarray) -> np.ndarray:
    return np.outer(offsets, [0, 1, 0])


_CENTRE = np.zeros((1, 3))
_BOARDS = {
    "ps-eye": Geometry(_along_y(np.array([-0.03, 0.01, -0.01, 0.03]))),
    "respeaker-4mic-hat": Geometry(_circle(4, 0.0405, start_deg=180, clockwise=True)),
    # Its last two channels carry no microphone.
    "respeaker-6mic": Geometry(_circle(6, 0.0463, start_deg=120), (0, 1, 2, 3, 4, 5), 8),
    # A square of 45.7 mm. Channel 0 is the board's processed output, and 5 the playback.
    "respeaker-usb": Geometry(_circle(4, 0.02285 * 2**0.5, start_deg=45), (1, 2, 3, 4), 6),
    # The `mic` format of the DCASE SELD tasks: four capsules of an Eigenmike.
    "starss": Geometry(_on_sphere(0.042, [45, -45, 135, -135], [35, -35, -35, 35]), on_sphere=True),
    # Its eighth channel carries no microphone.
    "uma-8": Geometry(
        np.concatenate([_CENTRE, _circle(6, 0.043, start_deg=90, clockwise=True)]),
        (0, 1, 2, 3, 4, 5, 6),
        8,
    ),
}
PRESETS = ", ".join([*_SHAPES.values(), *_BOARDS])


def is_preset(text: str) -> bool:
    """Whether `text` is meant as a preset, well formed or not."""
    return text.lower().partition(":")[0] in (*_SHAPES, *_BOARDS)


def preset(text: str) -> np.ndarray:
    """The positions `(microphones, 3)` of `preset_geometry`."""
    return preset_geometry(text).positions


def preset_geometry(text: str) -> Geometry:
    """A board, or a shape in metres. A pair or a line runs from left to right, across +x."""
    name, *fields = text.lower().replace(",", ".").replace("−", "-").split(":")
    if name in _BOARDS and not fields:
        board = _BOARDS[name]
        return board._replace(positions=board.positions.copy())
    try:
        return Geometry(_shape(name, fields))
    except ValueError:
        form = _SHAPES.get(name, name)
        raise TdenetError(
            f"{text}: write {form}, in metres, for 2 to {MAX_MICROPHONES} microphones"
        ) from None


def _shape(name: str, fields: list[str]) -> np.ndarray:
    """The positions that the fields after the name ask for, or a `ValueError`."""
    count_text, size_text, *options = ["2", *fields] if name == "pair" else fields
    count, size = int(count_text), float(size_text)
    if name not in _SHAPES or not (2 <= count <= MAX_MICROPHONES and 0 < size < math.inf):
        raise ValueError(name)
    if name == "circle":
        return _circle(count, size, *_start_and_sense(options))
    if options:
        raise ValueError(options)
    return _along_y(size * ((count - 1) / 2 - np.arange(count)))


def _start_and_sense(options: list[str]) -> tuple[float, bool]:
    """A ring's first azimuth and whether it runs clockwise, given in either order."""
    senses = [_IS_CLOCKWISE[option] for option in options if option in _IS_CLOCKWISE]
    angles = [float(option) for option in options if option not in _IS_CLOCKWISE]
    [start_deg], [clockwise] = angles or [0.0], senses or [False]
    if not math.isfinite(start_deg):
        raise ValueError(start_deg)
    return start_deg, clockwise
