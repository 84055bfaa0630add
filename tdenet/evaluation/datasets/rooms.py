"""TDE-Simulation: the three rooms of Chen et al.'s Table 7, simulated by pyroomacoustics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyroomacoustics

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.errors import TdenetError
from tdenet.evaluation.datasets.clips import (
    CLIPS_A_RECORDING,
    CleanRecording,
    reverberant_excerpt,
    sample_starts,
)

# The image sources grow with the cube of the RT60.
MAX_RT60 = 1.5
# The published set's simulator gets the nominal RT60 over this.
_RT60_DIVISOR = 1.4
# Its absorption where Sabine's formula asks for 1 or more. Each reflection then loses 8 dB, so
# those past the tenth do not count.
_MAX_ABSORPTION, _ABSORBED_ORDER = 0.85, 10
# Sources are 0.5 to 3 m away, as in the paper, and this far inside the walls.
_DISTANCES_M, _WALL_MARGIN_M = (0.5, 3.0), 0.05

_Point = tuple[float, float, float]


@dataclass(frozen=True)
class Room:
    """A shoebox and its two microphones, in metres."""

    size: _Point
    left: _Point
    right: _Point


ROOMS = (
    Room((7, 6, 3), (3.4, 1, 1.6), (3.7, 1, 1.6)),
    Room((4, 7, 2.8), (0.2, 3.2, 1.7), (0.2, 3.0, 1.7)),
    Room((7, 7, 2.7), (3.4, 3.1, 1.5), (3.5, 2.9, 1.5)),
)


@dataclass(frozen=True)
class Placement:
    """A source in a room, `distance` metres from the pair and `angle_deg` to its right."""

    room: Room
    angle_deg: float
    distance: float

    @classmethod
    def random(
        cls, room: Room, rng: np.random.Generator, distance: float | None = None
    ) -> "Placement":
        """Draw within ±90°, and 0.5 to 3 m or at `distance`, until the source is in the room."""
        while True:
            placement = cls(room, rng.uniform(-90, 90), distance or rng.uniform(*_DISTANCES_M))
            clearances = np.minimum(placement.source, room.size - placement.source)
            if clearances.min() > _WALL_MARGIN_M:
                return placement

    @property
    def source(self) -> np.ndarray:
        left, right = np.array(self.room.left), np.array(self.room.right)
        across = (right - left) / np.linalg.norm(right - left)
        ahead, angle = np.cross([0, 0, 1], across), np.radians(self.angle_deg)
        return (left + right) / 2 + self.distance * (np.cos(angle) * ahead + np.sin(angle) * across)

    @property
    def delay(self) -> float:
        """The true delay in seconds, positive for a source on the left."""
        left, right = np.linalg.norm(self.source - [self.room.left, self.room.right], axis=1)
        return float(right - left) / SPEED_OF_SOUND

    def response(self, rt60: float) -> np.ndarray:
        """The impulse response `(2, taps)` at a nominal RT60 in seconds.

        As in the published set, the simulator gets the nominal time over 1.4, and an absorption
        that would reach 1 becomes 0.85.
        """
        check_rt60(rt60)
        try:
            absorption, order = pyroomacoustics.inverse_sabine(rt60 / _RT60_DIVISOR, self.room.size)
        except ValueError:
            absorption, order = _MAX_ABSORPTION, _ABSORBED_ORDER
        return self._simulate(absorption, order)

    def direct_response(self) -> np.ndarray:
        """The part of every `response` that comes by the direct path."""
        return self._simulate(_MAX_ABSORPTION, order=0)

    def _simulate(self, absorption: float, order: int) -> np.ndarray:
        room = pyroomacoustics.ShoeBox(
            self.room.size, fs=RATE, materials=pyroomacoustics.Material(absorption), max_order=order
        )
        room.add_source(self.source)
        room.add_microphone_array(np.array([self.room.left, self.room.right]).T)
        room.compute_rir()
        taps = min(len(microphone[0]) for microphone in room.rir)
        return np.array([microphone[0][:taps] for microphone in room.rir], np.float32)


def check_rt60(rt60: float) -> None:
    """Refuse a reverberation time that cannot be simulated in reasonable time and memory."""
    if not 0 < rt60 <= MAX_RT60:
        raise TdenetError(f"RT60 must be above 0 and at most {MAX_RT60} s, not {rt60}")


def simulated_recordings(
    speech: Corpus,
    rt60: float,
    count: int,
    *,
    seconds: float = 3,
    clips: int = CLIPS_A_RECORDING,
    seed: int = 0,
) -> Iterator[tuple[CleanRecording, dict[str, Any]]]:
    """Yield `count` recordings with up to `clips` active clips each, and their published metadata.

    The places and utterances depend on the seed alone, so sets differ only in their RT60.
    """
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        placement = Placement.random(ROOMS[number % len(ROOMS)], rng)
        response, room = placement.response(rt60), placement.room
        samples, starts = reverberant_excerpt(speech, response, seconds, rng)
        measured = pyroomacoustics.experimental.measure_rt60(response[0], RATE, decay_db=30)
        starts = sample_starts(starts, clips, rng)
        recording = CleanRecording(samples.view, placement.delay, starts, str(room.size))
        meta = {
            "itd": placement.delay,
            "Angle": placement.angle_deg,
            "Distance": placement.distance,
            "Room Dim": room.size,
            "Source Loc": placement.source.tolist(),
            "Left mic Loc": room.left,
            "Right mic Loc": room.right,
            "Rt60_desired": rt60,
            "Rt60_measured": float(measured),
            "Audio Sample Rate": RATE,
            "Audio Length": seconds,
        }
        yield recording, meta
