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

RATE, SIZE, HOP = 16_000, 128, 8
_CELLS = 4  # Of the histogram, in a hop.
_FLOOR = 1e-4
_ZONE_FRAMES, _ZONE_BINS, _FAN_OUT = (1, 32), 16, 4
_GAP_FRAMES = 4  # The hash holds the time between two peaks in steps of this many frames.


class Matches(NamedTuple):
    """The peaks of `(batch * 2)` channels, and those of channels 0 and 1 that anchor a match."""

    peaks: Peaks
    first: Tensor
    second: Tensor
    lags: Tensor
    """In frames, with their fractions."""


class Landmarks(Estimator, kind="landmarks"):
    """Counts the landmarks that two channels share at each lag: equations 13 and 14.

    It never looks at phase. The decay and the spread are ours, chosen by the paper's W-disjoint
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
        peaks, first, _, lags = self.match(
            resample(pairs, search.rate, RATE), reach / _CELLS, search.band
        )
        place = (lags * _CELLS + reach).clamp(0, 2 * reach - 1e-3)
        cells = peaks.clips[first] // 2 * (2 * reach + 1) + place.long()
        counts = pairs.new_zeros(len(pairs) * (2 * reach + 1))
        counts.index_add_(0, cells, 1 - place.frac()).index_add_(0, cells + 1, place.frac())
        return (counts.view(len(pairs), -1),)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        counts = moving_sum(moving_sum(evidence[0], 2), 1).clamp(min=0) / 3
        # The root of a count has the same spread whatever its size.
        return DelayScores.from_logits(2 * (counts + 0.25).sqrt(), _step(search))

    def match(
        self, pairs: Tensor, reach: float, band: tuple[float, float] | None = None
    ) -> Matches:
        """The landmarks that `(batch, 2, time)` at 16 kHz share within `reach` frames."""
        power = stft(pairs.flatten(0, 1), SIZE, HOP).power()
        levels = (power * band_mask(SIZE // 2, RATE, band, power) + _FLOOR / 10).log() / 2
        peaks = local_maxima(levels, floor=math.log(_FLOOR) / 2)
        decay, spread = self.options.decay * HOP / RATE, self.options.spread_hz * SIZE / RATE
        peaks = prune_peaks(peaks, decay, torch.arange(SIZE // 2) / spread)
        before, after = (
            levels[peaks.clips, (peaks.frames + k).clamp(0, levels.shape[1] - 1), peaks.bins]
            for k in (-1, 1)
        )
        times = peaks.frames + (after - before) / (2 * (2 * peaks.heights - before - after) + 1e-9)

        anchors, targets = pair_peaks(peaks, _ZONE_FRAMES, _ZONE_BINS, _FAN_OUT)
        gaps = ((times[targets] - times[anchors]) / _GAP_FRAMES).long()
        hashes = (peaks.bins[anchors] * SIZE + peaks.bins[targets]) * SIZE + gaps
        # With the time in its lowest bits, a key matches only the same hash at a near time.
        keys = (peaks.clips[anchors] // 2 << 45) + (hashes << 24) + peaks.frames[anchors]
        is_first = peaks.clips[anchors] % 2 == 0
        rows, columns = match_keys(keys[is_first], keys[~is_first], math.ceil(reach))
        first, second = anchors[is_first][rows], anchors[~is_first][columns]
        inside = (lags := times[second] - times[first]).abs() <= reach + 1 / _CELLS
        return Matches(peaks, first[inside], second[inside], lags[inside])


def _step(search: Search) -> float:
    return HOP / _CELLS / float(search.rate * rate_ratio(search.rate, RATE))
