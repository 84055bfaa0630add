"""Which peak of two recordings' cross-correlation is the direct sound."""

import torch
from scipy.special import expit
from torch import Tensor

from tdenet.ops.curves import moving_max, peak
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.features import RATE
from tdenet.tasks.sync.pair import Pair, Run

TOLERANCE_S = 2e-3
"""An offset counts as right when it lies this near to that of the direct sound."""

_REACH = 1600  # 100 ms. The path may have followed a reflection that is half as late.
_NEAR, _SIDE = round(TOLERANCE_S * RATE), _REACH // 4
# If one recording is dry, the cross-correlation is the other's room response, and begins with the
# direct sound, which need not be its highest peak. All these were chosen on simulated rooms. A peak
# is that beginning if it has this share of the highest,
_FIRST_PEAK_SHARE = 0.45
# and the curve before it is quiet, against the tail after the last such peak and against itself,
_QUIET_MEDIAN_SHARE, _QUIET_PEAK_SHARE = 0.7, 0.4
# and it has no twin beyond the highest peak, as the side lobes of a pitch do.
_MIRRORED_SHARE = 0.8
_LOWER_PEAK_PROBABILITY = 0.8  # That such a beginning is right, against the highest peak.
# The highest peak is right at even odds if its strongest rival reaches this share of it, and the
# log-odds grow at this rate as that share falls. Fitted on simulated rooms.
_EVEN_PEAK_SHARE, _PEAK_LOG_ODDS = 0.92, 16.0


def direct_sound(pair: Pair, run: Run) -> tuple[Clock, float]:
    """The run's line moved to the direct sound, and the probability that this is right."""
    start, length = round(run.start * RATE), round((run.end - run.start) * RATE)
    [curve] = pair.correlate(run.line, start, 1, length, _REACH).abs()
    lag, probability = _direct_peak(curve)
    place = lag - 1 + float(peak(curve[lag - 1 : lag + 2]))
    return run.line.shifted((place - _REACH) / RATE), probability


def _direct_peak(curve: Tensor) -> tuple[int, float]:
    highest = 1 + int(curve[1:-1].argmax())
    first = _first_peak(curve, highest)
    if first is not None and first != highest:
        return first, _LOWER_PEAK_PROBABILITY
    rivals = curve[(torch.arange(len(curve)) - highest).abs() > _NEAR]
    share = float(rivals.max() / (curve[highest] + 1e-20))
    return highest, float(expit(_PEAK_LOG_ODDS * (_EVEN_PEAK_SHARE - share)))


def _first_peak(curve: Tensor, highest: int) -> int | None:
    """The peak at which a one-sided curve begins, from either end; None if it has two sides."""
    is_peak = (curve >= moving_max(curve, _NEAR)) & (curve > _FIRST_PEAK_SHARE * curve[highest])
    peaks = is_peak.nonzero()[:, 0].tolist()
    if not peaks or peaks[0] < _SIDE or peaks[-1] >= len(curve) - _SIDE:
        return None
    steps = torch.arange(_NEAR, _SIDE)
    ends = [(peaks[0], curve[peaks[0] - steps]), (peaks[-1], curve[peaks[-1] + steps])]
    (lag, quiet), (_, tail) = sorted(ends, key=lambda end: float(end[1].median()))
    mirrored = moving_max(curve, 3)[min(max(2 * highest - lag, 0), len(curve) - 1)]
    is_beginning = (
        quiet.median() < _QUIET_MEDIAN_SHARE * tail.median()
        and quiet.max() < _QUIET_PEAK_SHARE * curve[lag]
        and mirrored < _MIRRORED_SHARE * curve[lag]
    )
    return lag if is_beginning else None
