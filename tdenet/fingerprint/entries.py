"""A file, made ready to go into a library."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tdenet.fingerprint.hashes import track_hashes
from tdenet.fingerprint.peaks import RATE, FrontEnd, track_peaks
from tdenet.ops.landmarks import Peaks


class Entry(NamedTuple):
    """A track's peaks, and its hashes with their frames."""

    duration: float
    frames: np.ndarray
    bins: np.ndarray
    hashes: np.ndarray
    hash_frames: np.ndarray


def make_entry(blocks: Iterable[Tensor], front_end: FrontEnd) -> Entry:
    """From mono `(1, time)` blocks at 16 kHz."""
    lengths = []

    def counted() -> Iterator[Tensor]:
        for block in blocks:
            lengths.append(block.shape[-1])
            yield block

    pieces = track_peaks(counted(), front_end)
    peaks = Peaks(*map(torch.cat, zip(*pieces, strict=True)))
    duration = sum(lengths) / RATE
    return Entry(duration, peaks.frames.numpy(), peaks.bins.numpy(), *track_hashes(peaks))
