"""What tracking gives back."""

from dataclasses import dataclass
from typing import Any

from tdenet.tasks.direction.results import rounded

DCASE_FRAME_S = 0.1
DCASE_COLUMNS = "frame", "class", "source", "azimuth", "elevation"


@dataclass(frozen=True, slots=True)
class TrackedSource:
    """Azimuth runs from −180° to 180°, +90° being left. An angle that cannot be told is None."""

    track: int
    azimuth_deg: float | None
    elevation_deg: float | None
    confidence: float
    """The probability that a source sounds within 10°. For a flat array, that is of azimuth."""
    lateral_deg: float | None = None
    """Of a pair alone: the angle from broadside, positive towards channel 0."""
    delay: float | None = None
    """Of a pair alone, in seconds."""

    def to_dict(self) -> dict[str, Any]:
        record = {
            "track": self.track,
            "azimuth_deg": rounded(self.azimuth_deg, 2),
            "elevation_deg": rounded(self.elevation_deg, 2),
            "confidence": rounded(self.confidence, 3),
        }
        if self.delay is None:
            return record
        delay_ms = rounded(1000 * self.delay, 4)
        return record | {"lateral_deg": rounded(self.lateral_deg, 2), "delay_ms": delay_ms}


@dataclass(frozen=True, slots=True)
class TrackFrame:
    """The sources that sound in the `duration` around `time`. Both are in seconds."""

    time: float
    duration: float
    sources: tuple[TrackedSource, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"time_s": round(self.time, 6), "sources": [s.to_dict() for s in self.sources]}

    def dcase_rows(self) -> list[dict[str, int]]:
        """DCASE's row for each source, if the centre of one of its 100 ms frames lies in this one.

        The class is always 0, and so is an angle that cannot be told.
        """
        # Rounding gives two frames the same edge, so that no centre falls to both or to neither.
        edges = (self.time + side * self.duration / 2 for side in (-1, 1))
        before, after = (int(round(edge / DCASE_FRAME_S + 0.5, 6)) for edge in edges)
        rows = [
            (number, 0, s.track, round(s.azimuth_deg or 0), round(s.elevation_deg or 0))
            for number in range(before, after)
            for s in self.sources
        ]
        return [dict(zip(DCASE_COLUMNS, row, strict=True)) for row in rows]


@dataclass(frozen=True, slots=True)
class Turn:
    """A stretch in which one track sounds with no long pause. Times are in seconds."""

    start: float
    end: float
    source: TrackedSource
    """Its mean direction and confidence."""
    moved_deg: float
    """The farthest that it went from where it began."""

    def to_dict(self) -> dict[str, Any]:
        times = {"start_s": round(self.start, 3), "end_s": round(self.end, 3)}
        return times | self.source.to_dict() | {"moved_deg": rounded(self.moved_deg, 1)}


@dataclass(frozen=True)
class TracksResult:
    """Who sounded when and where: the `turns` in the order of their starts, and every frame."""

    turns: tuple[Turn, ...]
    frames: tuple[TrackFrame, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet track --json` prints it."""
        return {
            "turns": [turn.to_dict() for turn in self.turns],
            "frames": [frame.to_dict() for frame in self.frames],
            "warnings": list(self.warnings),
        }
