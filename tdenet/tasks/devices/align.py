"""Writing the recordings on one time line."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError
from tdenet.io.atomic import StrPath, atomic_path, check_new_folder
from tdenet.io.audio import write_blocks
from tdenet.io.progress import track
from tdenet.ops.curves import sample_cubic
from tdenet.pipeline.frames import resample_blocks
from tdenet.pipeline.recording import Recording, open_recording
from tdenet.tasks.devices.survey import DevicesResult

_OVERSAMPLE = 4  # Cubic interpolation dulls the treble unless the samples are this dense.
_KEPT_SAMPLES = 16  # Of each block, for interpolating across its border with the next.
_SILENT_BLOCK = 1 << 16  # Long silence is written in blocks, which bounds the memory.


def write_aligned(result: DevicesResult, out: StrPath) -> list[Path]:
    """Write each recording into the new folder `out`, without its offset and its drift.

    All start when the earliest did. Each keeps its rate and its channels, as floating-point WAV.
    """
    check_new_folder(out)
    for file in result.files:
        if not Path(file).is_file():
            raise AudioError("is not a file, so it cannot be read again to be aligned", file)
    placed = np.flatnonzero(np.isfinite(result.offsets)).tolist()
    names = [f"{row}-{Path(result.files[row]).stem}.wav" for row in placed]
    with atomic_path(out) as folder:
        for row, name in zip(track(placed, "Aligning"), names, strict=True):
            lead, drift = result.offsets[row] - np.nanmin(result.offsets), result.drifts[row]
            with open_recording(result.files[row], raw=result.raw) as recording:
                blocks = _retimed(recording, lead * recording.rate, 1 + drift)
                arrays = (block.numpy() for block in blocks)
                write_blocks(folder / name, arrays, round(recording.rate), recording.channels)
    return [Path(out, name) for name in names]


def _retimed(recording: Recording, lead: float, ratio: float) -> Iterator[Tensor]:
    """Sample n of the result is the recording at `(n − lead) * ratio`."""
    written = math.ceil(lead)
    for start in range(0, written, _SILENT_BLOCK):
        yield torch.zeros(recording.channels, min(written - start, _SILENT_BLOCK))
    held, dropped = torch.zeros(recording.channels, 0), 0
    for block in resample_blocks(recording.blocks, 1, _OVERSAMPLE):
        held = torch.cat([held, block], dim=-1)
        last_usable = dropped + held.shape[-1] - 3  # A cubic needs two samples after its place.
        end = max(math.floor(last_usable / _OVERSAMPLE / ratio + lead) + 1, written)
        places = (torch.arange(written, end, dtype=torch.float64) - lead) * ratio * _OVERSAMPLE
        yield sample_cubic(held.double(), (places - dropped).expand(len(held), -1)).float()
        written = end
        used = max(held.shape[-1] - _KEPT_SAMPLES, 0)
        held, dropped = held[:, used:], dropped + used
