"""What a delay estimate gives back."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Frame:
    """The estimate for the window centred on `time`. Times are in seconds."""

    time: float
    delay: float | None
    confidence: float
    at_limit: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The frame as `tdenet delay --json` prints it."""
        flag = {"at_limit": True} if self.at_limit else {}
        return {"time_s": round(self.time, 6), **_answer(self.delay, self.confidence), **flag}


@dataclass(frozen=True)
class DelayResult:
    """The delay of a whole recording in seconds, positive if channel 1 hears the sound later.

    `delay` is None when there is no evidence. `confidence` is the probability that it is within
    0.1 ms of the truth. `frames` is None unless windows were asked for.
    """

    delay: float | None
    confidence: float
    at_limit: bool = False
    warnings: tuple[str, ...] = ()
    frames: tuple[Frame, ...] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet delay --json` prints it."""
        record = _answer(self.delay, self.confidence)
        record |= {"at_limit": self.at_limit, "warnings": list(self.warnings)}
        if self.frames is not None:
            record["frames"] = [frame.to_dict() for frame in self.frames]
        return record


def _answer(delay: float | None, confidence: float) -> dict[str, Any]:
    milliseconds = None if delay is None else round(1000 * delay, 6) + 0.0  # Never −0.0.
    return {"delay_ms": milliseconds, "confidence": round(confidence, 4)}
