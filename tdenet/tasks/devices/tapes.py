"""A device's sound, kept on disk so that any length can be read at random."""

from collections.abc import Iterable
from typing import IO

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.filters import rate_ratio
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.recording import Recording, resample_blocks

RATE = 16_000
ONSET_RATE = 50
_EDGES_HZ = (150, 350, 600, 950, 1400, 2000, 2800, 4000, 6500)
_SIZE = 512
MIN_SECONDS = 1.0


class Tape:
    """The first channel of a recording at 16 kHz, in the scratch `file`, and its onsets."""

    def __init__(self, recording: Recording, file: IO[bytes]) -> None:
        self._file, self.name, self.length = file, recording.name, 0
        self.stretch = float(recording.rate * rate_ratio(recording.rate, RATE)) / RATE
        """The seconds on the tape for a second of the recording: 1, but for odd rates."""
        levels = self._store(
            resample_blocks((b[:1].cpu() for b in recording.blocks), recording.rate, RATE)
        )
        if self.length < MIN_SECONDS * RATE:
            raise recording.error(f"is too short: a device needs at least {MIN_SECONDS:g} s")
        self.onsets = _onsets(torch.cat(levels, dim=-1))
        """`(bands, time)`: how each band's level rises, with zero mean and unit power."""

    def _store(self, blocks: Iterable[Tensor]) -> list[Tensor]:
        framer, levels = Framer(_SIZE, RATE // ONSET_RATE), []
        bands = torch.bucketize(torch.fft.rfftfreq(_SIZE, 1 / RATE), torch.tensor(_EDGES_HZ))
        members = F.one_hot(bands)[:, 1:-1].float()
        for block in blocks:
            self._file.write(block.numpy().tobytes())
            self.length += block.shape[-1]
            if (frames := framer.push(block)) is not None:
                spectra = torch.fft.rfft(frames[:, 0] * torch.hann_window(_SIZE))
                levels.append((torch.view_as_real(spectra).square().sum(-1) @ members).T)
        return levels

    def read(self, start: int, length: int) -> Tensor:
        """`(length,)` samples, all of which must exist."""
        self._file.seek(4 * start)
        return torch.from_numpy(np.frombuffer(bytearray(self._file.read(4 * length)), np.float32))


def _onsets(power: Tensor) -> Tensor:
    levels = (power + 1e-3 * power.mean(-1, keepdim=True) + 1e-30).log()
    rises = F.pad((levels[:, 2:] - levels[:, :-2]).clamp(0, 4), (2, 0))
    # Less its local mean, a busy minute does not match just any other busy minute.
    rises = rises - F.avg_pool1d(rises, 15, 1, 7, count_include_pad=False)
    return rises / (rises.std(-1, keepdim=True) + 1e-6)
