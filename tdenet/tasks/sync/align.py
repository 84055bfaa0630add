"""Writing the recordings on one time line."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.errors import AudioError
from tdenet.io.atomic import StrPath, atomic_path, check_new_folder
from tdenet.io.audio import write_blocks
from tdenet.io.progress import track
from tdenet.ops.curves import sample_cubic
from tdenet.pipeline.frames import BLOCK_SAMPLES, resample_blocks
from tdenet.pipeline.recording import Recording, open_recording
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.results import TimeLine, clocks_of

_OVERSAMPLE = 4  # Cubic interpolation dulls the treble unless the samples are this dense.
_KEPT_SAMPLES = 16  # Of each block, for interpolating across its border with the next.


class _Piece(NamedTuple):
    """Sample n of the output, from `first` up to `end`, is the input at `(n − lead) * speed`."""

    first: int
    end: float
    lead: float


def write_aligned(result: TimeLine, out: StrPath) -> list[Path]:
    """Write each recording into the new folder `out`, without its offset, drift and jumps.

    `result` is that of `synchronize` or of `locate_devices`. All files start when the earliest
    did. Each keeps its rate and its channels, as floating-point WAV. Sound that one lacks becomes
    silence, and sound that was put in is left out.
    """
    check_new_folder(out)
    clocks = clocks_of(result)
    if not clocks:
        raise AudioError("no two of the recordings share any sound, so none can be aligned")
    for file in result.files:
        if not Path(file).is_file():
            raise AudioError("is not a file, so it cannot be read again to be aligned", file)
    earliest = min(clock.offset for clock in clocks.values())
    names = [f"{row}-{Path(result.files[row]).stem}.wav" for row in clocks]
    with atomic_path(out) as folder:
        for row, name in zip(track(clocks, "Aligning"), names, strict=True):
            with open_recording(result.files[row], raw=result.raw) as recording:
                blocks = _retimed(recording, clocks[row].shifted(-earliest))
                arrays = (block.numpy() for block in blocks)
                write_blocks(folder / name, arrays, round(recording.rate), recording.channels)
    return [Path(out, name) for name in names]


def _pieces(clock: Clock, rate: float) -> list[_Piece]:
    """The stretches between the jumps. With no drift, they move by whole samples."""
    pieces, start, offset = [], 0.0, clock.offset
    for end, size in (*clock.jumps, (math.inf, 0.0)):
        lead = offset * rate if clock.drift else round(offset * rate)
        first, last = (lead + time * rate / (1 + clock.drift) for time in (start, end))
        pieces.append(_Piece(math.ceil(first), last, lead))
        start, offset = end + max(-size, 0) * (1 + clock.drift), offset + size
    return pieces


def _retimed(recording: Recording, clock: Clock) -> Iterator[Tensor]:
    """The recording's blocks on the reference's time line."""
    # Whole samples need no oversampling, so a recording with no drift is copied exactly.
    density = _OVERSAMPLE if clock.drift else 1
    step, pieces = density * (1 + clock.drift), _pieces(clock, recording.rate)
    held, dropped, written = torch.zeros(recording.channels, 0), 0, 0
    for block in resample_blocks(recording.blocks, 1, density):
        held = torch.cat([held, block], dim=-1)
        # A cubic needs two samples after its place, unless that is a sample's own.
        last_usable = dropped + held.shape[-1] - (3 if clock.drift else 1)
        for piece in pieces:
            first = max(piece.first, written)
            end = math.ceil(min(piece.end, math.floor(last_usable / step + piece.lead) + 1))
            if first < end:
                yield from _silence(recording.channels, first - written)
                places = (torch.arange(first, end, dtype=torch.float64) - piece.lead) * step
                yield sample_cubic(held.double(), (places - dropped).expand(len(held), -1)).float()
                written = end
        used = max(held.shape[-1] - _KEPT_SAMPLES, 0)
        held, dropped = held[:, used:], dropped + used


def _silence(channels: int, length: int) -> Iterator[Tensor]:
    for start in range(0, length, BLOCK_SAMPLES):
        yield torch.zeros(channels, min(length - start, BLOCK_SAMPLES))
