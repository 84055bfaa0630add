"""The changes of speed and pitch that a search tries."""

import math
from typing import NamedTuple

import numpy as np

from tdenet.errors import TdenetError

MAX_SPEED_CHANGE = 0.25
"""With more, the longest query could span the gap between two tracks of a library."""

# The steps of the search, as natural logarithms. Half a step of pitch moves a peak at 2.6 kHz into
# the next bin. Half a step of speed moves the ends of an 8 s query by a frame. Finer steps keep
# more hashes whole, and each costs its look-ups.
PITCH_STEP, SPEED_STEP = 0.006, 0.016


class Change(NamedTuple):
    """A recording's tempo and its frequencies, each over the track's. Resampling changes both."""

    speed: float = 1.0
    pitch: float = 1.0


UNCHANGED = Change()


def check_speed_change(max_change: float) -> None:
    if not 0 <= max_change <= MAX_SPEED_CHANGE:
        raise TdenetError(
            f"the change of speed must be from 0 to {MAX_SPEED_CHANGE}, not {max_change:g};"
            " 0.1 is 10 %"
        )


def ratios(max_change: float, step: float) -> np.ndarray:
    """From `1 - max_change` through 1 to its inverse, at most `step` apart in the logarithm."""
    reach = -math.log1p(-max_change)
    return np.exp(np.linspace(-reach, reach, 2 * math.ceil(reach / step) + 1))


def change_grid(max_change: float) -> list[Change]:
    """Resampling, changes of pitch alone, and changes of tempo alone."""
    pitches = ratios(max_change, PITCH_STEP).tolist()
    speeds = ratios(max_change, SPEED_STEP).tolist()
    return [
        *(Change(pitch, pitch) for pitch in pitches),
        *(Change(1.0, pitch) for pitch in pitches if abs(pitch - 1) > SPEED_STEP / 2),
        *(Change(speed, 1.0) for speed in speeds if not math.isclose(speed, 1)),
    ]
