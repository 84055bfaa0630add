"""From sound to salient peaks: section II-A of Lee and Kim.

A track keeps few peaks, the likeliest to survive a room and noise. A query keeps many, and at two
phases of the frames, so that most of the track's are among them. The numbers here are part of the
library's format.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.inference.framing import Framer
from tdenet.ops.curves import moving_sum
from tdenet.ops.landmarks import Peaks, local_maxima, prune_peaks
from tdenet.ops.lapped import mclt

FrontEnd = Literal["mclt", "stft"]

RATE, SIZE, HOP = 16_000, 1024, 512
FRAME_S = HOP / RATE
PHASES = 2
LOWEST_BIN, BINS = 3, 384

_RANGE = 1e-6
_MEAN_FRAMES, _MEAN_BINS = 24, 24
_PAST_FRAMES, _EMPHASIS = 6, 0.5
_PIECE_FRAMES, _MARGIN_FRAMES = 1024, 64


@dataclass(frozen=True)
class _Choice:
    whitening: float
    """The share of the local mean that is taken off. The rest favours what is loud."""
    floor: float
    decay: float
    spread: float
    radius: int


_TRACK = _Choice(whitening=0.6, floor=0.5, decay=0.02, spread=12, radius=2)
_QUERY = _Choice(whitening=1.0, floor=0.3, decay=0.15, spread=3, radius=1)


def track_peaks(blocks: Iterable[Tensor], front_end: FrontEnd) -> Iterator[Peaks]:
    """The peaks of mono `(1, time)` blocks at 16 kHz, piece by piece."""
    margin = torch.zeros(1, _MARGIN_FRAMES * HOP)
    framer = Framer((_PIECE_FRAMES + 2 * _MARGIN_FRAMES + 1) * HOP, _PIECE_FRAMES * HOP)

    def pieces() -> Iterator[Tensor]:
        for block in itertools.chain([margin], blocks, [margin]):
            yield from () if (windows := framer.push(block.cpu())) is None else windows
        yield framer.rest()

    for number, piece in enumerate(pieces()):
        peaks = _choose(piece, front_end, _TRACK)
        frames = peaks.frames - _MARGIN_FRAMES
        inside = (frames >= 0) & (frames < _PIECE_FRAMES)
        yield peaks._replace(frames=frames + number * _PIECE_FRAMES).select(inside)


def query_peaks(wave: Tensor, front_end: FrontEnd) -> Peaks:
    """The peaks of mono `(time,)` at 16 kHz. Clip n is the query from `n / 2` frames on."""
    padded = F.pad(wave.cpu(), (0, HOP))
    starts = range(0, HOP, HOP // PHASES)
    return _choose(torch.stack([padded[start : start + len(wave)] for start in starts]), front_end, _QUERY)


def _choose(waves: Tensor, front_end: FrontEnd, choice: _Choice) -> Peaks:
    waves = F.pad(waves / waves.abs().max().clamp(min=1e-30), (0, max(SIZE - waves.shape[-1], 0)))
    window = torch.hann_window(SIZE)
    if front_end == "mclt":
        spectra = mclt(waves, SIZE, window=window)
    else:
        spectra = torch.fft.rfft(waves.unfold(-1, SIZE, HOP) * window)
    power = spectra.real[..., :BINS].square() + spectra.imag[..., :BINS].square()
    levels = (power + _RANGE * _local_mean(power.mean(-1, keepdim=True), _MEAN_FRAMES, -2) + 1e-12).log() / 2
    mean = _local_mean(_local_mean(levels, _MEAN_FRAMES, -2), _MEAN_BINS, -1)
    # A room lets a note ring on and cannot start it early, so the emphasis is on what is new.
    past = F.pad(moving_sum((levels - mean).mT, _PAST_FRAMES // 2), (_PAST_FRAMES // 2 + 2, 0))
    rise = levels - mean - _EMPHASIS * past[..., : levels.shape[-2]].mT / (_PAST_FRAMES + 1)
    peaks = local_maxima(rise, choice.radius, choice.radius, choice.floor)
    heights = peaks.heights + (1 - choice.whitening) * mean[peaks.clips, peaks.frames, peaks.bins]
    peaks = peaks._replace(heights=heights).select(peaks.bins >= LOWEST_BIN)
    return prune_peaks(peaks, choice.decay, choice.spread, backward=True)


def _local_mean(values: Tensor, radius: int, dim: int) -> Tensor:
    along = values.movedim(dim, -1)
    counts = moving_sum(torch.ones(along.shape[-1]), radius)
    return (moving_sum(along.double(), radius) / counts).float().movedim(-1, dim)
