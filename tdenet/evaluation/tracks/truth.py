"""A recording with the true tracks of its sources, whichever corpus it comes from."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from tdenet.io.geometry import Geometry
from tdenet.io.tables import Row
from tdenet.ops.angles import unit_vectors


class TrueTracks(NamedTuple):
    """Where each source is in each frame of the labels."""

    times: np.ndarray
    """`(frames,)`: their centres in seconds, in order."""
    vectors: np.ndarray
    """`(frames, sources, 3)`: unit vectors from the array, NaN where the labels give none."""
    active: np.ndarray
    """`(frames, sources)`"""

    @classmethod
    def from_rows(
        cls,
        times: np.ndarray,
        frames: np.ndarray,
        sources: Sequence[Hashable],
        vectors: np.ndarray,
        active: Sequence[bool] | bool = True,
    ) -> "TrueTracks":
        """From a table: each row has a frame's number, a source's name, a vector and a state."""
        numbers = {name: number for number, name in enumerate(dict.fromkeys(sources))}
        cells = frames.astype(int), np.array([numbers[name] for name in sources], int)
        shape = len(times), len(numbers)
        truth = cls(times, np.full((*shape, 3), np.nan), np.zeros(shape, bool))
        truth.vectors[cells], truth.active[cells] = vectors, active
        return truth


class LabelledRecording(NamedTuple):
    """`group` is the condition under which it is reported."""

    audio: Path
    group: str
    truth: TrueTracks
    mics: Geometry


def row_vectors(rows: Sequence[Row], azimuth: str, elevation: str) -> np.ndarray:
    """Unit vectors `(rows, 3)` from the two columns of degrees that are named."""
    angles = [[row.number(column) for row in rows] for column in (azimuth, elevation)]
    return unit_vectors(*torch.tensor(angles, dtype=torch.float64)).numpy()
