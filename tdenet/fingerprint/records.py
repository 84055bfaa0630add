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

    def to_dict(self) -> dict[str, Any]:
        """The match as `tdenet identify --json` prints it."""
        times = {
            "offset_s": self.offset,
            "score": self.score,
            "start_s": self.start,
            "end_s": self.end,
        }
        return self.track.to_dict() | {key: round(value, 3) + 0.0 for key, value in times.items()}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Match":
        numbers = (float(record[key]) for key in ("offset_s", "score", "start_s", "end_s"))
        return cls(Track.from_dict(record), *numbers)


class Hint(NamedTuple):
    """A track and an offset that are expected, because they held a moment ago."""

    track: int
    offset: float
