"""From sound to salient peaks: section II-A of Lee and Kim.

A track keeps the peaks that are likeliest to survive a room and noise. A query cannot know which
those are, so it keeps all that stands out, at two phases of the frames. The numbers for tracks are
part of the library's format.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.landmarks import Peaks, local_maxima, prune_peaks
from tdenet.ops.lapped import mclt
from tdenet.pipeline.frames import Framer

FrontEnd = Literal["mclt", "stft"]

# Frames of 64 ms that overlap by half. Longer ones part close partials, and blur the peaks' times.
RATE, SIZE, HOP = 16_000, 1024, 512
FRAME_S = HOP / RATE
PHASES = 2
"""A query's frames start this many times in a hop, so one is within a quarter hop of a track's."""
LOWEST_BIN, BINS = 3, 320
"""47 Hz to 5 kHz. Little of what lies outside survives a small loudspeaker and a room."""

_DYNAMIC_RANGE = 1e-6  # Bins 60 dB under their surroundings hold rounding, whose peaks are chance.
# The radii of the local mean. A wider one follows a room's colouring less; a narrower one takes
# away the peak itself.
_MEAN_FRAMES, _MEAN_BINS = 4, 8
# This share of what lasts for half a second to each side is taken off. More favours onsets, and
# leaves sustained music few peaks.
_STEADY_FRAMES, _EMPHASIS = 16, 0.3
# The least salience in nepers, and how fast a peak's threshold falls with time and frequency.
# Together they trade the size of a library against the peaks left to match in noise.
_TRACK_FLOOR, _DECAY, _SPREAD = 0.5, 0.25, 0.16
_KNEE = 32  # The bin above which the thresholds spread in proportion to the frequency.
# Half a minute at a time, with margins in which the means and the thresholds settle.
_PIECE_FRAMES, _MARGIN_FRAMES = 1024, 64


def track_peaks(blocks: Iterable[Tensor], front_end: FrontEnd) -> Iterator[Peaks]:
    """The peaks of mono `(1, time)` blocks at 16 kHz, piece by piece."""
    margin = torch.zeros(1, _MARGIN_FRAMES * HOP)
    framer = Framer((_PIECE_FRAMES + 2 * _MARGIN_FRAMES + 1) * HOP, _PIECE_FRAMES * HOP)
    padded = itertools.chain([margin], (block.cpu() for block in blocks), [margin])
    for number, [piece] in enumerate(framer.cut(padded)):
        salience, mean = log_spectrum(piece, front_end, 1)
        # A room lets a note ring on, so the emphasis is on what changes.
        emphasised = salience - _EMPHASIS * local_mean(salience, _STEADY_FRAMES, 0)
        peaks = local_maxima(emphasised[None], floor=_TRACK_FLOOR)
        # Of the peaks that stand out, the loud ones will still do so under noise.
        peaks = peaks._replace(heights=peaks.heights + mean[peaks.frames, peaks.bins])
        peaks = thin(peaks.select(peaks.bins >= LOWEST_BIN), _DECAY, _SPREAD)
        frames = peaks.frames - _MARGIN_FRAMES
        inside = (frames >= 0) & (frames < _PIECE_FRAMES)
        heights = emphasised[peaks.frames, peaks.bins]
        peaks = peaks._replace(frames=frames + number * _PIECE_FRAMES, heights=heights)
        yield peaks.select(inside)


def log_spectrum(wave: Tensor, front_end: FrontEnd, phases: int) -> tuple[Tensor, Tensor]:
    """The log magnitude `(frames, bins)` of `(time,)`, less its local mean; and that mean."""
    wave = wave / wave.abs().max().clamp(min=1e-30)
    wave = F.pad(wave, (0, max(SIZE - len(wave), 0)))
    window, hop = torch.hann_window(SIZE), HOP // phases
    if front_end == "mclt":
        spectra = mclt(wave, SIZE, window=window, hop=hop)[:, :BINS]
    else:
        spectra = torch.fft.rfft(wave.unfold(-1, SIZE, hop) * window / 16)[:, :BINS]
    power = spectra.real.square() + spectra.imag.square()
    loudness = local_mean(power.mean(-1, keepdim=True), phases * _STEADY_FRAMES, 0)
    floor = _DYNAMIC_RANGE * loudness.clamp(min=0)
    levels = (power + floor + 1e-12).log() / 2
    mean = local_mean(local_mean(levels, phases * _MEAN_FRAMES, 0), _MEAN_BINS, 1)
    return levels - mean, mean


def thin(peaks: Peaks, decay: float, spread: float) -> Peaks:
    """The forward and backward thresholds, on a scale that gives low frequencies more room."""
    return prune_peaks(peaks, decay, (torch.arange(BINS) / _KNEE).log1p() / spread, backward=True)


def transpose(bins: np.ndarray, ratios: np.ndarray | float, front_end: FrontEnd) -> np.ndarray:
    """Where `ratios` times the frequencies of `bins` lie, in bins and their fractions."""
    centre = 0.5 if front_end == "mclt" else 0.0  # The frequency of bin 0, in bins.
    return (bins + centre) * ratios - centre


def local_mean(values: Tensor, radius: int, dim: int) -> Tensor:
    """Over `radius` steps to each side, in `(frames, bins)`. The edges are mirrored."""
    return torch.from_numpy(uniform_filter1d(values.numpy(), 2 * radius + 1, dim))
