"""Preset geometries: regular shapes, and common boards."""

import numpy as np

from tdenet.errors import TdenetError

MAX_MICROPHONES = 64

_SHAPES = {"pair": "pair:SPACING", "line": "line:COUNT:SPACING", "circle": "circle:COUNT:RADIUS"}


def _circle(count: int, radius: float, first_deg: float = 0, turn: int = 1) -> np.ndarray:
    angle = np.radians(first_deg + turn * 360 * np.arange(count) / count)
    return radius * np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)


def _line(offsets: np.ndarray) -> np.ndarray:
    return np.outer(offsets, [0, 1, 0])


_BOARDS = {
    "ps-eye": _line(np.array([-0.03, 0.01, -0.01, 0.03])),
    "respeaker-4mic-hat": _circle(4, 0.0405, first_deg=180, turn=-1),
    "respeaker-usb": _circle(4, 0.02285 * 2**0.5, first_deg=45),
    "uma-8": np.concatenate([np.zeros((1, 3)), _circle(6, 0.043, first_deg=90, turn=-1)]),
}
PRESETS = ", ".join([*_SHAPES.values(), *_BOARDS])


def is_preset(text: str) -> bool:
    """Whether `text` is meant as a preset, well formed or not."""
    return text.lower().partition(":")[0] in (*_SHAPES, *_BOARDS)


def preset(text: str) -> np.ndarray:
    """Positions `(microphones, 3)`. A pair or a line runs from left to right, across +x."""
    name, *fields = text.lower().replace(",", ".").split(":")
    if name in _BOARDS and not fields:
        return _BOARDS[name].copy()
    try:
        counted, sized = ["2", *fields] if name == "pair" else fields
        count, size = int(counted), float(sized)
    except ValueError:
        count, size = 0, 0
    if name not in _SHAPES or not (2 <= count <= MAX_MICROPHONES and 0 < size < np.inf):
        form = _SHAPES.get(name, name)
        raise TdenetError(
            f"{text}: write {form}, in metres, for 2 to {MAX_MICROPHONES} microphones"
        )
    return (
        _circle(count, size)
        if name == "circle"
        else _line(size * ((count - 1) / 2 - np.arange(count)))
    )
