"""What every format of geometry is read into, and the checks that they share."""

from typing import NamedTuple

import numpy as np

from tdenet.errors import TdenetError

# The work grows with the pairs, and 64 microphones have 2,016.
MAX_MICROPHONES = 64
# No capsule is as small as 0.1 mm, so two positions this close are one row typed twice.
_MIN_SPACING_M = 1e-4
# Latitudes and longitudes of one site, read as metres, span less than this. No real array does.
_MIN_APERTURE_M = 5e-3
# Map coordinates, such as UTM's, reach 1e7 m.
_MAX_COORDINATE_M = 1e9


class Geometry(NamedTuple):
    """Where the microphones are and, if the geometry says so, which channels carry them."""

    positions: np.ndarray
    """`(microphones, 3)` in metres, in float64."""
    channels: tuple[int, ...] | None = None
    """The channel of each microphone in the device's recordings, counted from 0."""
    channel_count: int | None = None
    """How many channels those recordings have."""
    on_sphere: bool = False
    """Whether the microphones lie on a rigid sphere. Only the tracker allows for that."""


def check_positions(positions: np.ndarray, name: str) -> None:
    """Refuse `(microphones, 3)` positions that no array has. `name` heads the message."""
    count = len(positions)
    if not 2 <= count <= MAX_MICROPHONES:
        raise TdenetError(f"needs 2 to {MAX_MICROPHONES} positions, and has {count}", name)
    if not (np.abs(positions) < _MAX_COORDINATE_M).all():
        raise TdenetError("holds a coordinate that is not finite, or beyond the Earth", name)
    distances = np.linalg.norm(positions - positions[:, None], axis=-1)
    if _MIN_SPACING_M < distances.max() < _MIN_APERTURE_M:
        raise TdenetError("is under 5 mm across; are these metres, and not degrees?", name)
    coincident = np.argwhere(np.triu(distances < _MIN_SPACING_M, 1))
    if len(coincident):
        first, second = coincident[0]
        raise TdenetError(f"microphones {first} and {second} are at the same place", name)
