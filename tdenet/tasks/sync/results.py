"""What `synchronize` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tdenet.tasks.direction.results import rounded
from tdenet.tasks.sync.clock import Clock, Jump


class TimeLine(Protocol):
    """A result that places recordings in time, as those of `sync` and of `devices` do."""

    @property
    def files(self) -> tuple[str, ...]: ...
    @property
    def offsets(self) -> np.ndarray: ...
    @property
    def drifts(self) -> np.ndarray: ...
    @property
    def jumps(self) -> tuple[tuple[Jump, ...], ...]: ...
    @property
    def raw(self) -> str | None: ...


@dataclass(frozen=True)
class SyncResult:
    """A row for each recording, in seconds. One that shares no sound has NaN."""

    files: tuple[str, ...]
    offsets: np.ndarray
    """When each recording starts, on the clock of the first."""
    drifts: np.ndarray
    """How much faster each clock runs than the first: 30e-6 is 30 ppm."""
    confidences: np.ndarray
    """The probability that each offset is within 2 ms of the direct sound's."""
    jumps: tuple[tuple[Jump, ...], ...]
    """Of each recording: the `time` in it, and the `size` by which its offset grows there."""
    alternatives: tuple[tuple[float, ...], ...]
    """Of each recording: other offsets that fit, because its sound repeats."""
    measurements: tuple[np.ndarray, ...]
    """Of each recording `(windows, 2)`: times in it, and the offsets measured then."""
    warnings: tuple[str, ...] = ()
    raw: str | None = None
    """How the files were read, if they have no header."""

    def to_dict(self, names: Sequence[str] = ()) -> dict[str, Any]:
        """The result as `tdenet sync --json` prints it. `names` stand in for the files."""
        return clock_record(self, names) | {
            "confidences": rounded(self.confidences, 3),
            "alternatives_s": [rounded(offsets, 6) for offsets in self.alternatives],
            "warnings": list(self.warnings),
        }


def clocks_of(result: TimeLine) -> dict[int, Clock]:
    """The clock of each recording that has one, by its row."""
    return {
        row: Clock(offset, float(result.drifts[row]), result.jumps[row] if result.jumps else ())
        for row, offset in enumerate(result.offsets.tolist())
        if np.isfinite(offset)
    }


def clock_columns(
    clocks: dict[int, Clock], count: int
) -> tuple[np.ndarray, np.ndarray, tuple[tuple[Jump, ...], ...]]:
    """The offsets, the drifts and the jumps of `count` rows: the inverse of `clocks_of`."""
    offsets, drifts, jumps = zip(
        *(clocks.get(row, Clock(np.nan, np.nan)) for row in range(count)), strict=True
    )
    return np.array(offsets), np.array(drifts), jumps


def clock_record(result: TimeLine, names: Sequence[str] = ()) -> dict[str, Any]:
    """The keys of JSON that `sync` and `devices` share."""
    names = names or result.files
    return {
        "files": list(names),
        "offsets_s": rounded(result.offsets, 6),
        "drifts_ppm": rounded(1e6 * result.drifts, 2),
        "jumps": [
            {"file": names[row], "time_s": rounded(time, 3), "size_s": rounded(size, 6)}
            for row, jumps in enumerate(result.jumps)
            for time, size in jumps
        ],
    }
