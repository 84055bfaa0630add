"""Writing the recordings on one time line."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tdenet.io.atomic import StrPath, atomic_path, check_new_folder
from tdenet.io.audio import write_blocks
from tdenet.io.progress import track
from tdenet.ops.curves import sample_cubic
from tdenet.pipeline.recording import Recording, open_recording, resample_blocks
from tdenet.tasks.devices.survey import DevicesResult

_OVERSAMPLE = 4


def write_aligned(result: DevicesResult, out: StrPath) -> list[Path]:
    """Write each recording into the new folder `out`, without its offset and its drift.

    All start when the earliest did. Each keeps its rate and its channels, as floating-point WAV.
    """
    check_new_folder(out)
    placed = np.flatnonzero(np.isfinite(result.offsets)).tolist()
    names = [f"{row}-{Path(result.files[row]).stem}.wav" for row in placed]
    with atomic_path(out) as folder:
        for row, name in zip(track(placed, "Aligning"), names, strict=True):
            lead, drift = result.offsets[row] - np.nanmin(result.offsets), result.drifts[row]
            with open_recording(result.files[row]) as recording:
                blocks = _retimed(recording, lead * recording.rate, 1 + drift)
                write_blocks(
                    folder / name,
                    (b.numpy() for b in blocks),
                    round(recording.rate),
                    recording.channels,
                )
    return [Path(out, name) for name in names]


def _retimed(recording: Recording, lead: float, pace: float) -> Iterator[Tensor]:
    """Sample n of the result is the recording at `(n − lead) * pace`."""
    written = math.ceil(lead)
    for start in range(0, written, 1 << 16):
        yield torch.zeros(recording.channels, min(written - start, 1 << 16))
    held, dropped = torch.zeros(recording.channels, 0), 0
    for block in resample_blocks(recording.blocks, 1, _OVERSAMPLE):
        held = torch.cat([held, block], dim=-1)
        end = math.floor((dropped + held.shape[-1] - 3) / _OVERSAMPLE / pace + lead) + 1
        places = (
            (torch.arange(written, max(end, written), dtype=torch.float64) - lead)
            * pace
            * _OVERSAMPLE
        )
        yield sample_cubic(held.double(), (places - dropped).expand(len(held), -1)).float()
        written, spent = max(end, written), max(held.shape[-1] - 16, 0)
        held, dropped = held[:, spent:], dropped + spent
