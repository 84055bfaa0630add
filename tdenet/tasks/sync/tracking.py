"""Following an offset through the waveforms, for as long as it holds."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tdenet.ops.curves import peak
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.features import RATE
from tdenet.tasks.sync.pair import Pair, Run

WINDOW_S = 0.5
"""The offset is measured this often. Longer windows find fainter sound, and blur short turns."""
WINDOW = round(WINDOW_S * RATE)
REACH_S = 0.1
"""The largest step that is followed: that of a source which changes ends of a pair 17 m apart."""

_BLOCK_WINDOWS = 16  # Tracked at once. A block in which nothing matches ends the segment.
# A window's score is the log-likelihood ratio of a peak this many deviations high. Lower follows
# fainter sound, and chance too.
_FAINTEST_DEVIATIONS = 2.5
# Higher peaks are scaled down to this, so that no single window can pay for a step.
_MAX_DEVIATIONS = 8.0
# In nats: of a step to any lag, of taking up the last lag after a pause, and of moving by a sample.
_STEP_COST, _RESUME_COST, _SLIDE_COST = 22.0, 8.0, 1.5
_RESUME_SAMPLES = 8
# A peak this high counts wherever the path goes, as that of a clap does. Those of two different
# claps reach 17.
_CERTAIN_DEVIATIONS = 22.0
# Pulses of a voice match here and there by chance. So a window with under this share of the
# highest peak at the start counts only if most windows within so many of it match as well.
_STRAY_SHARE, _COMPANY_WINDOWS = 0.4, 2
_PEAK_SAMPLES = 3  # The path may lie this far beside the top of its peak.


class Segment(NamedTuple):
    """The windows `(n,)` of a recording, by number, that match along about one line."""

    windows: np.ndarray
    offsets: np.ndarray
    """By how many seconds the reference's clock is ahead at each window's centre."""
    deviations: np.ndarray
    """How far each window's peak stands above the rest of its cross-correlation."""

    @property
    def times(self) -> np.ndarray:
        return (self.windows + 0.5) * WINDOW_S

    def select(self, chosen: np.ndarray | slice) -> "Segment":
        return Segment(*(column[chosen] for column in self))

    @classmethod
    def join(cls, parts: list["Segment"]) -> "Segment":
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.select(joined.windows.argsort())


def track_run(pair: Pair, run: Run, polarity: float) -> Segment:
    """The segment through a short run, which may be empty. `polarity` is ±1."""
    line, middle = run.line, round((run.start + run.end) / 2 / WINDOW_S)
    first = max(middle - _BLOCK_WINDOWS // 2, 0)
    centre = _track_block(pair, line, polarity, first)
    if not len(centre.windows):
        return centre
    floor = _STRAY_SHARE * float(centre.deviations.max())
    centre = _without_strays(centre, floor)
    parts = [centre]
    for stride, edge in ((_BLOCK_WINDOWS, -1), (-_BLOCK_WINDOWS, 0)):
        part, start = centre, first
        while len(part.windows):
            start += stride
            line = Clock.at(part.times[edge], part.offsets[edge], line.drift)
            part = _without_strays(_track_block(pair, line, polarity, start), floor)
            parts.append(part)
    return Segment.join(parts)


def _without_strays(segment: Segment, floor: float) -> Segment:
    """Drop the windows whose peak is under `floor`, unless others near them match too."""
    is_near = np.abs(segment.windows - segment.windows[:, None]) <= _COMPANY_WINDOWS
    has_company = is_near.sum(-1) > _COMPANY_WINDOWS + 1
    return segment.select(has_company | (segment.deviations >= floor))


def _track_block(pair: Pair, line: Clock, polarity: float, first: int) -> Segment:
    """The windows of the block from `first` on that match within `REACH_S` of `line`."""
    start, end = pair.overlap(line)
    last = min(first + _BLOCK_WINDOWS, math.ceil(end / WINDOW_S))
    first = max(first, math.floor(start / WINDOW_S))
    if first >= last:
        return Segment(np.zeros(0, int), np.zeros(0), np.zeros(0))
    reach = round(REACH_S * RATE)
    curves = polarity * pair.correlate(line, first * WINDOW, last - first, WINDOW, reach)
    curves /= _rms(curves)

    path = torch.from_numpy(_best_path(curves.numpy()))
    heights, highest = curves.max(-1)
    path = torch.where(heights > _CERTAIN_DEVIATIONS, highest, path)
    around = path[:, None] + torch.arange(-_PEAK_SAMPLES, _PEAK_SAMPLES + 1)
    peaks = curves.gather(-1, around.clamp(0, 2 * reach))
    lags = (path - _PEAK_SAMPLES - reach + peak(peaks).double()).numpy() / RATE
    segment = Segment(np.arange(first, last), lags, peaks.amax(-1).numpy())
    segment = segment._replace(offsets=line.to_reference(segment.times) - segment.times + lags)
    return segment.select((path.numpy() >= 0) & (segment.deviations > _FAINTEST_DEVIATIONS))


def _best_path(deviations: np.ndarray) -> np.ndarray:
    """The Viterbi path `(windows,)` through `(windows, lags)`, with −1 where nothing matches."""
    count, lags = deviations.shape
    scaled = deviations / np.maximum(deviations.max(-1, keepdims=True) / _MAX_DEVIATIONS, 1)
    scores = _FAINTEST_DEVIATIONS * (scaled.clip(min=0) - _FAINTEST_DEVIATIONS / 2)
    is_near_line = np.abs(np.arange(lags) - lags // 2) <= _RESUME_SAMPLES
    entry_costs = np.where(is_near_line, _RESUME_COST, _STEP_COST)

    # Row n is the best total before window n: for paths that end at each lag, and for any path.
    totals = np.full((count + 1, lags + 2), -np.inf)
    totals[0, 1:-1][is_near_line] = 0
    best = np.zeros(count + 1)
    for n, before in enumerate(totals[:-1]):
        slid = np.maximum(before[:-2], before[2:]) - _SLIDE_COST
        held = np.maximum(before[1:-1], slid)
        totals[n + 1, 1:-1] = scores[n] + np.maximum(held, best[n] - entry_costs)
        best[n + 1] = max(best[n], totals[n + 1].max())

    path, lag = np.full(count, -1), -1
    for n in reversed(range(count)):
        if lag < 0 and best[n + 1] > best[n]:
            lag = int(totals[n + 1].argmax()) - 1
        path[n] = lag
        if lag >= 0:
            ways_in = totals[n, lag : lag + 3] - [_SLIDE_COST, 0, _SLIDE_COST]
            is_held = ways_in.max() >= best[n] - entry_costs[lag]
            lag = lag + int(ways_in.argmax()) - 1 if is_held else -1
    return path


def _rms(curves: Tensor) -> Tensor:
    # The constant keeps the rounding errors of a silent window from standing out.
    return curves.square().mean(-1, keepdim=True).sqrt() + 1e-6
