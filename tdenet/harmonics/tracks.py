"""Sources frame by frame, linked into tracks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from tdenet.ops.angles import angles_deg
from tdenet.tasks.direction.results import rounded

# A track survives a gap of a consonant's length. Longer gaps would join different notes.
_MAX_GAP_FRAMES = 4
# A shorter track is dropped. Fewer frames let reflections in; more lose short syllables.
MIN_TRACK_FRAMES = 3
# What a source may move by from one frame to the next. More swaps the tracks of near sources; less
# breaks a glide into many tracks.
_MAX_OCTAVES, _MAX_RADIANS = 0.12, 0.3


@dataclass(frozen=True, slots=True)
class HarmonicSource:
    """One source in one frame. An angle that the array cannot tell is None."""

    track: int
    f0: float
    azimuth_deg: float | None
    elevation_deg: float | None
    harmonics: tuple[float, ...]
    """The peak amplitude of each harmonic from the first up, and 0 where none was found."""

    @property
    def amplitude(self) -> float:
        """That of one sinusoid with the power of all the harmonics."""
        return math.hypot(*self.harmonics)

    def to_dict(self) -> dict[str, Any]:
        return {
            "track": self.track,
            "f0_hz": round(self.f0, 2),
            "azimuth_deg": rounded(self.azimuth_deg, 2),
            "elevation_deg": rounded(self.elevation_deg, 2),
            "amplitude": float(f"{self.amplitude:.4g}"),
            "harmonics": [float(f"{amplitude:.4g}") for amplitude in self.harmonics],
        }


@dataclass(frozen=True, slots=True)
class HarmonicFrame:
    """The sources in the 32 ms centred on `time`, in seconds."""

    time: float
    sources: tuple[HarmonicSource, ...]


@dataclass(frozen=True)
class HarmonicsResult:
    """A frame every 22 ms."""

    frames: tuple[HarmonicFrame, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet harmonics --json` prints it."""
        frames = [
            {"time_s": round(f.time, 6), "sources": [s.to_dict() for s in f.sources]}
            for f in self.frames
        ]
        return {"frames": frames, "warnings": list(self.warnings)}


def harmonic_sources(
    tracks: Iterable[int],
    f0: Tensor,
    vectors: Tensor,
    amplitudes: Tensor,
    resolves: tuple[bool, bool],
) -> list[HarmonicSource]:
    """One frame's `Sources`, each on its track. `resolves` says which angles they have."""
    azimuths, elevations = (
        angles.tolist() if is_resolved else [None] * len(f0)
        for angles, is_resolved in zip(angles_deg(vectors), resolves, strict=True)
    )
    harmonics = (tuple(np.trim_zeros(series, "b").tolist()) for series in amplitudes.numpy())
    return list(map(HarmonicSource, tracks, f0.tolist(), azimuths, elevations, harmonics))


@dataclass
class _Track:
    number: int
    frame: int
    f0: float
    vector: np.ndarray


@dataclass
class TrackLinker:
    """Gives each source the number of the track that it goes on, or a new one."""

    _count: int = 0
    _open: list[_Track] = field(default_factory=list)

    def link(self, frame: int, f0: np.ndarray, vectors: np.ndarray) -> list[int]:
        """Take one frame's `(sources,)` and `(sources, 3)`."""
        self._open = [track for track in self._open if frame - track.frame <= _MAX_GAP_FRAMES]
        costs = np.empty((len(self._open), len(f0)))
        for row, track in zip(costs, self._open, strict=True):
            glide = np.log2(f0 / track.f0) / _MAX_OCTAVES / math.sqrt(frame - track.frame)
            movement = np.linalg.norm(vectors - track.vector, axis=-1) / _MAX_RADIANS
            row[:] = np.hypot(glide, movement)
        rows, columns = linear_sum_assignment(costs.clip(max=1))
        assigned = {c: self._open[r] for r, c in zip(rows, columns, strict=True) if costs[r, c] < 1}
        numbers = []
        for column, (pitch, vector) in enumerate(zip(f0, vectors, strict=True)):
            if column not in assigned:
                assigned[column] = _Track(self._count, frame, pitch, vector)
                self._open.append(assigned[column])
                self._count += 1
            track = assigned[column]
            track.frame, track.f0, track.vector = frame, pitch, vector
            numbers.append(track.number)
        return numbers
