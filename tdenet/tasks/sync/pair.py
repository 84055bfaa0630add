"""Two recordings, compared along a guess at how their clocks relate."""

from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from tdenet.tasks.sync.audio import StoredAudio
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.features import RATE


class Run(NamedTuple):
    """Between two seconds, a recording matches along `line`."""

    start: float
    end: float
    line: Clock


class Pair(NamedTuple):
    """Times are those of `own`. A `line` is its clock against `reference`, with no jumps."""

    own: StoredAudio
    reference: StoredAudio

    def read(
        self, line: Clock, start: int, length: int, margin: int = 0, *, whitened: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Samples of `own`, and those of the reference that face them, with `margin` around."""
        own, reference = (audio.whitened if whitened else audio.samples for audio in self)
        first = line.to_reference((start - margin) / RATE) * RATE
        facing = reference.interpolate(first, 1 / (1 + line.drift), length + 2 * margin)
        return own.read(start, length), facing

    def correlate(self, line: Clock, start: int, count: int, length: int, reach: int) -> Tensor:
        """The whitened cross-correlations of `count` adjacent windows of `length` samples.

        They are `(count, 2 * reach + 1)`, over the samples by which the offset exceeds `line`.
        """
        own, facing = self.read(line, start, count * length, reach)
        size = next_fast_len(length + 2 * reach, real=True)
        own_spectra = torch.fft.rfft(own.view(count, length), size)
        facing_spectra = torch.fft.rfft(facing.unfold(0, length + 2 * reach, length), size)
        return torch.fft.irfft(facing_spectra * own_spectra.conj(), size)[:, : 2 * reach + 1]

    def overlap(self, clock: Clock) -> tuple[float, float]:
        """The seconds between which both record, if `clock` is right."""
        start, end = (clock.from_reference(time) for time in (0.0, self.reference.duration))
        return max(start, 0.0), min(end, self.own.duration)
