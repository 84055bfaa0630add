"""What a library holds, and what it answers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Track:
    """`name` is the file's. `path` and `spatial` are None in an answer from a server."""

    id: int
    name: str
    duration: float
    tags: dict[str, str]
    info: str
    has_spatial: bool
    path: Path | None = None
    spatial: Path | None = None

    def to_dict(self) -> dict[str, Any]:
        """What anyone who asks may know of it, which leaves out where its files are."""
        record = {"id": self.id, "track": self.name, "duration_s": round(self.duration, 3)}
        return record | {"tags": self.tags, "info": self.info, "spatial": self.has_spatial}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Track":
        keys = ("id", "track", "duration_s", "tags", "info", "spatial")
        return cls(*(record[key] for key in keys))


@dataclass(frozen=True)
class Match:
    """A track that is heard in a recording from second `start` to `end`."""

    track: Track
    offset: float
    """The second of the track at which the recording begins; negative if it begins earlier."""
    score: float
    """In deviations above chance."""
    start: float
    end: float
    speed: float = 1.0
    """The recording's tempo over the track's. Its second t is the track's `offset + speed * t`."""
    pitch: float = 1.0
    """Its frequencies over the track's. Resampling makes this the same as `speed`."""

    def to_dict(self) -> dict[str, Any]:
        """The match as `tdenet identify --json` prints it."""
        times = {
            "offset_s": self.offset,
            "score": self.score,
            "start_s": self.start,
            "end_s": self.end,
        }
        rounded = {key: round(value, 3) + 0.0 for key, value in times.items()}
        return self.track.to_dict() | rounded | {"speed": self.speed, "pitch": self.pitch}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Match":
        record = {"speed": 1, "pitch": 1} | record  # Servers of earlier releases send neither.
        keys = ("offset_s", "score", "start_s", "end_s", "speed", "pitch")
        return cls(Track.from_dict(record), *(float(record[key]) for key in keys))


class Hint(NamedTuple):
    """What is expected of a match, because it held a moment ago."""

    track: int
    offset: float
    speed: float = 1.0
    pitch: float = 1.0
