"""Series of any length, kept on disk and read at random."""

import math
from typing import IO

import torch
from torch import Tensor

from tdenet.ops.curves import sample_cubic


class ScratchSeries:
    """Rows of float32, each of `shape`, in `file`. All rows are appended before any is read."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...] = ()) -> None:
        self._file, self._shape, self._length = file, shape, 0
        self._row_bytes = 4 * math.prod(shape)

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Tensor) -> None:
        self._file.write(rows.numpy().tobytes())
        self._length += len(rows)

    def read(self, start: int, length: int) -> Tensor:
        """`(length, *shape)`, with zeros before the first row and after the last."""
        rows = torch.zeros(length, *self._shape)
        first, last = max(start, 0), min(start + length, self._length)
        if first < last:
            self._file.seek(first * self._row_bytes)
            self._file.readinto(rows[first - start : last - start].numpy())  # type: ignore[attr-defined]
        return rows

    def interpolate(self, start: float, step: float, length: int) -> Tensor:
        """`(length,)` of a series of numbers, at the positions `start + step * n`."""
        first = math.floor(start) - 1  # A cubic needs one row before its place, and two after.
        rows = self.read(first, math.ceil(step * length) + 4)
        if step == 1:  # All places then share their four weights, which is many times as fast.
            weights = sample_cubic(torch.eye(4), torch.full((4, 1), start - first))[:, 0].tolist()
            result = torch.zeros(length)
            for lag, weight in enumerate(weights):
                result.add_(rows[lag : lag + length], alpha=weight)
            return result
        return sample_cubic(rows, start - first + step * torch.arange(length))
