"""What a search for directions gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


def rounded(value: Any, digits: int) -> Any:
    """A number or an array as JSON holds it: lists, null for NaN, and never −0.0."""
    if np.ndim(value):
        return [rounded(part, digits) for part in value]
    return None if value is None or not np.isfinite(value) else round(float(value), digits) + 0.0


@dataclass(frozen=True, slots=True)
class Source:
    """Azimuth runs from −180° to 180°, +90° being left. An angle that cannot be told is None."""

    azimuth_deg: float | None
    elevation_deg: float | None
    confidence: float
    """The probability of being within 10° of the truth. Of several sources, a margin of votes."""

    def to_dict(self) -> dict[str, Any]:
        angles = {"azimuth_deg": self.azimuth_deg, "elevation_deg": self.elevation_deg}
        return {k: rounded(v, 2) for k, v in angles.items()} | {
            "confidence": rounded(self.confidence, 4)
        }


@dataclass(frozen=True, slots=True)
class DirectionFrame:
    """The sources in the window centred on `time`, in seconds."""

    time: float
    sources: tuple[Source, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"time_s": round(self.time, 6), "sources": [s.to_dict() for s in self.sources]}


@dataclass(frozen=True)
class DirectionResult:
    """The sources of a whole recording, strongest first; none if it is silent."""

    sources: tuple[Source, ...]
    warnings: tuple[str, ...] = ()
    frames: tuple[DirectionFrame, ...] | None = None
    map: np.ndarray | None = field(default=None, repr=False, compare=False)
    """`(directions, 3)`: the azimuth, the elevation and the log-probability of each candidate."""

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet direction --json` prints it."""
        record = {"sources": [s.to_dict() for s in self.sources], "warnings": list(self.warnings)}
        frames = {} if self.frames is None else {"frames": [f.to_dict() for f in self.frames]}
        return record | frames
