"""From the frames of tracks to a summary of who sounded when."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdenet.tasks.tracks.results import TrackedSource, Turn

_MAX_PAUSE_S = 0.75  # Within a turn. A talker's pauses for breath are shorter.


@dataclass(slots=True)
class _OpenTurn:
    start: float
    end: float
    first_direction: np.ndarray
    direction_sum: np.ndarray
    confidence_sum: float = 0.0
    frames: int = 0
    least_cosine: float = 1.0


class TurnSummary:
    """Sums up frames as they come. `describe` takes a track, a direction and a confidence."""

    def __init__(self, describe: Callable[[int, np.ndarray, float], TrackedSource]) -> None:
        self._describe = describe
        self._open: dict[int, _OpenTurn] = {}
        self._ended: list[Turn] = []

    def add(self, start: float, end: float, source: TrackedSource, direction: np.ndarray) -> None:
        """Take one source of the frame from `start` to `end`."""
        turn = self._open.get(source.track)
        if turn and start - turn.end > _MAX_PAUSE_S:
            self._ended.append(self._close(source.track, turn))
            turn = None
        if turn is None:
            turn = self._open[source.track] = _OpenTurn(start, end, direction, np.zeros(3))
        turn.end = end
        turn.direction_sum += direction
        turn.confidence_sum += source.confidence
        turn.frames += 1
        turn.least_cosine = min(turn.least_cosine, float(direction @ turn.first_direction))

    def turns(self) -> tuple[Turn, ...]:
        """All so far, in the order of their starts."""
        latest = (self._close(track, turn) for track, turn in self._open.items())
        return tuple(sorted([*self._ended, *latest], key=lambda turn: turn.start))

    def _close(self, track: int, turn: _OpenTurn) -> Turn:
        direction = turn.direction_sum / np.linalg.norm(turn.direction_sum)
        source = self._describe(track, direction, turn.confidence_sum / turn.frames)
        moved = math.acos(max(turn.least_cosine, -1))
        return Turn(turn.start, turn.end, source, math.degrees(moved))
