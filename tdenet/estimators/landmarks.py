"""The landmark matcher of Hon et al. (2015): delays from the times of spectral peaks alone."""

import math
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.ops.correlation import band_mask
from tdenet.ops.curves import moving_sum
from tdenet.ops.filters import rate_ratio, resample
from tdenet.ops.landmarks import Peaks, local_maxima, match_keys, pair_peaks, prune_peaks
from tdenet.ops.spectra import stft
from tdenet.scores import DelayScores, Search
from tdenet.settings import Settings

# Frames of 8 ms every 0.5 ms. The hop is the method's resolution, so Hon et al. make it far shorter
# than in identification; a short frame keeps a peak sharp in time. The numbers here are ours.
RATE, SIZE, HOP = 16_000, 128, 8
# The histogram's cells in a hop, which keep the fractions of a frame that the parabola gives.
_CELLS = 4
# A peak must be within 40 dB of the channel's mean power. Fainter ones are noise, and cost time.
_FLOOR = 1e-4
# An anchor's partners lie within 16 ms and 2 kHz. A wider zone pairs different sources' peaks.
_ZONE_FRAMES, _ZONE_BINS = (1, 32), 16
# Partners for each anchor. More let a peak match though some are masked, and add chance matches.
_FAN_OUT = 4
# The hash holds the time between two peaks in steps of this many frames. In finer steps, jitter
# would give the two channels different hashes.
_GAP_FRAMES = 4
# A key is the pair's number, the hash and the frame, from its highest bits down.
_HASH_BITS, _FRAME_BITS = 21, 24


class Matches(NamedTuple):
    """The peaks of `(batch * 2)` channels, and those of channels 0 and 1 that anchor a match."""

    peaks: Peaks
    first: Tensor
    second: Tensor
    lags: Tensor
    """In frames, with their fractions."""


class Landmarks(Estimator, kind="landmarks"):
    """Counts the landmarks that two channels share at each lag: equations 13 and 14.

    The matching uses no phase. The decay and the spread are ours, chosen by the paper's W-disjoint
    orthogonality. Unlike the paper, each peak is timed between frames by a parabola.
    """

    class Options(Settings):
        decay: float = Field(default=160.0, gt=0)
        """Of the threshold surface, in nepers a second."""
        spread_hz: float = Field(default=125.0, gt=0)

    decode = "peak"
    exportable = False
    polish = True

    def highest_frequency(self) -> float:
        return RATE / 2

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        reach = search.reach(_step(search))
        audio = resample(pairs, search.rate, RATE)
        peaks, first, _, lags = self.match(audio, reach / _CELLS, search.band)
        length = 2 * reach + 1
        # Each match is shared by its two nearest cells, so it must lie before the last.
        positions = (lags * _CELLS + reach).clamp(0, 2 * reach - 1e-3)
        pair_numbers = peaks.clips[first] // 2
        cells = pair_numbers * length + positions.long()
        counts = pairs.new_zeros(len(pairs) * length)
        counts.index_add_(0, cells, 1 - positions.frac())
        counts.index_add_(0, cells + 1, positions.frac())
        return (counts.view(len(pairs), -1),)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        # The sum over about a hop, with soft edges.
        counts = moving_sum(moving_sum(evidence[0], 2), 1).clamp(min=0) / 3
        # The root of a count has the same spread whatever its size.
        return DelayScores.from_logits(2 * (counts + 0.25).sqrt(), _step(search))

    def match(
        self, pairs: Tensor, reach: float, band: tuple[float, float] | None = None
    ) -> Matches:
        """The landmarks that `(batch, 2, time)` at 16 kHz share within `reach` frames."""
        power = stft(pairs.flatten(0, 1), SIZE, HOP).power()
        power = power * band_mask(SIZE // 2, RATE, band, power)
        levels = (power + _FLOOR / 10).log() / 2
        peaks = local_maxima(levels, floor=math.log(_FLOOR) / 2)
        decay_a_frame = self.options.decay * HOP / RATE
        spread_bins = self.options.spread_hz * SIZE / RATE
        peaks = prune_peaks(peaks, decay_a_frame, torch.arange(SIZE // 2) / spread_bins)
        times = _peak_times(peaks, levels)

        anchors, targets = pair_peaks(peaks, _ZONE_FRAMES, _ZONE_BINS, _FAN_OUT)
        gaps = ((times[targets] - times[anchors]) / _GAP_FRAMES).long()
        hashes = (peaks.bins[anchors] * SIZE + peaks.bins[targets]) * SIZE + gaps
        # With the time in its lowest bits, a key matches only the same hash at a near time.
        pair_numbers = peaks.clips[anchors] // 2
        keys = (((pair_numbers << _HASH_BITS) + hashes) << _FRAME_BITS) + peaks.frames[anchors]
        is_first = peaks.clips[anchors] % 2 == 0
        rows, columns = match_keys(keys[is_first], keys[~is_first], math.ceil(reach))
        first, second = anchors[is_first][rows], anchors[~is_first][columns]
        lags = times[second] - times[first]
        inside = lags.abs() <= reach + 1 / _CELLS
        return Matches(peaks, first[inside], second[inside], lags[inside])


def _peak_times(peaks: Peaks, levels: Tensor) -> Tensor:
    """`(peaks,)` in frames, by a parabola along time through `(clips, frames, bins)`."""
    last = levels.shape[1] - 1
    before = levels[peaks.clips, (peaks.frames - 1).clamp(min=0), peaks.bins]
    after = levels[peaks.clips, (peaks.frames + 1).clamp(max=last), peaks.bins]
    curvature = 2 * peaks.heights - before - after
    return peaks.frames + (after - before) / (2 * curvature + 1e-9)


def _step(search: Search) -> float:
    return HOP / _CELLS / float(search.rate * rate_ratio(search.rate, RATE))
