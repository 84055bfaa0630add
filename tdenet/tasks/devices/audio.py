"""A device's sound, kept on disk so that any length can be read at random, and its onsets."""

from typing import IO

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.filters import rate_ratio
from tdenet.pipeline.frames import Framer, resample_blocks
from tdenet.pipeline.recording import Recording
from tdenet.pipeline.statistics import is_heard

RATE = 16_000
"""It holds speech and the onset bands. A higher rate would cost time and scratch space."""
ONSET_RATE = 50
"""Frames a second. More would line the clocks up better, and take memory for hours of sound."""
MIN_SECONDS = 1.0
"""Two of the frames in which delays are measured."""

_FRAME_LENGTH = 512  # 32 ms. Longer smears onsets; shorter leaves the lowest band too few bins.
# Bands of half an octave to an octave: narrow enough to tell sounds apart, and wide enough for a
# room to colour them little.
_BAND_EDGES_HZ = (150, 350, 600, 950, 1400, 2000, 2800, 4000, 6500)
# A floor 30 dB under a band's mean keeps its silence from making onsets, and a cap of 17 dB keeps
# one bang from deciding a match.
_FLOOR, _MAX_RISE_NATS = 1e-3, 4
_LOCAL_MEAN_FRAMES = 15  # 0.3 s, or about a syllable.


class DeviceAudio:
    """The first channel of a recording at 16 kHz, in the scratch `file`."""

    def __init__(self, recording: Recording, file: IO[bytes]) -> None:
        self._file, self.path, self.start = file, recording.path, recording.start
        self.length, self.is_heard = 0, False
        self.time_scale = float(recording.rate * rate_ratio(recording.rate, RATE)) / RATE
        """The seconds here for a second of the recording: 1, but for odd rates."""
        framer, band_powers = Framer(_FRAME_LENGTH, RATE // ONSET_RATE), []
        first_channel = (block[:1].cpu() for block in recording.blocks)
        for block in resample_blocks(first_channel, recording.rate, RATE):
            file.write(block.numpy().tobytes())
            self.length += block.shape[-1]
            if len(frames := framer.push(block)):
                self.is_heard = self.is_heard or bool(is_heard(frames).any())
                band_powers.append(_band_powers(frames[:, 0]))
        if self.length < MIN_SECONDS * RATE:
            raise recording.error(f"is too short: a device needs at least {MIN_SECONDS:g} s")
        self.onsets = _onsets(torch.cat(band_powers).T)
        """`(bands, time)`: how each band's level rises, with zero mean and unit power."""

    def read(self, start: int, length: int) -> Tensor:
        """`(length,)` samples, all of which must exist."""
        self._file.seek(4 * start)
        return torch.from_numpy(np.frombuffer(bytearray(self._file.read(4 * length)), np.float32))


def _band_powers(frames: Tensor) -> Tensor:
    """`(frames, bands)` of `(frames, time)`."""
    frequencies = torch.fft.rfftfreq(_FRAME_LENGTH, 1 / RATE)
    bands = torch.bucketize(frequencies, torch.tensor(_BAND_EDGES_HZ))
    is_in_band = F.one_hot(bands)[:, 1:-1].float()
    spectra = torch.fft.rfft(frames * torch.hann_window(_FRAME_LENGTH))
    return torch.view_as_real(spectra).square().sum(-1) @ is_in_band


def _onsets(power: Tensor) -> Tensor:
    levels = (power + _FLOOR * power.mean(-1, keepdim=True) + 1e-30).log()
    rises = F.pad((levels[:, 2:] - levels[:, :-2]).clamp(0, _MAX_RISE_NATS), (2, 0))
    # Less its local mean, a busy minute does not match just any other busy minute.
    width = _LOCAL_MEAN_FRAMES
    rises = rises - F.avg_pool1d(rises, width, 1, width // 2, count_include_pad=False)
    return rises / (rises.std(-1, keepdim=True) + 1e-6)
