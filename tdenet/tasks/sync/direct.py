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
# and one side of it is quiet, against the other side's median and against the peak itself,
_QUIET_MEDIAN_SHARE, _QUIET_PEAK_SHARE = 0.7, 0.4
# and it has no twin beyond the highest peak, as the side lobes of a pitch do.
_MIRRORED_SHARE = 0.8
# The chosen peak is right at even odds if its strongest rival reaches this share of it, and the
# log-odds grow at this rate as that share falls. Fitted on simulated rooms.
_EVEN_PEAK_SHARE, _PEAK_LOG_ODDS = 0.92, 16.0


def direct_sound(pair: Pair, run: Run) -> tuple[Clock, float]:
    """The run's line moved to the direct sound, and the probability that this is right."""
    start, length = round(run.start * RATE), round((run.end - run.start) * RATE)
    [curve] = pair.correlate(run.line, start, 1, length, _REACH).abs()
    lag, rivals = _first_peak(curve) or _highest_peak(curve)
    share = float(rivals.max() / (curve[lag] + 1e-20))
    probability = float(expit(_PEAK_LOG_ODDS * (_EVEN_PEAK_SHARE - share)))
    place = lag - 1 + float(peak(curve[lag - 1 : lag + 2]))
    return run.line.shifted((place - _REACH) / RATE), probability


def _highest_peak(curve: Tensor) -> tuple[int, Tensor]:
    """Its place, and the rest of the curve."""
    lag = 1 + int(curve[1:-1].argmax())
    return lag, curve[(torch.arange(len(curve)) - lag).abs() > _NEAR]


def _first_peak(curve: Tensor) -> tuple[int, Tensor] | None:
    """A lower peak at which a one-sided curve begins, from either end, and its quiet side."""
    highest = int(curve.argmax())
    is_peak = (curve >= moving_max(curve, _NEAR)) & (curve > _FIRST_PEAK_SHARE * curve[highest])
    peaks = is_peak.nonzero()[:, 0].tolist()
    for lag, outwards in zip(peaks[:1] + peaks[-1:], (-1, 1), strict=False):
        if not _SIDE <= lag < len(curve) - _SIDE:
            continue
        steps = outwards * torch.arange(_NEAR, _SIDE)
        outside, inside = curve[lag + steps], curve[lag - steps]
        mirrored = moving_max(curve, 3)[min(max(2 * highest - lag, 0), len(curve) - 1)]
        if (
            outside.median() < _QUIET_MEDIAN_SHARE * inside.median()
            and outside.max() < _QUIET_PEAK_SHARE * curve[lag]
            and mirrored < _MIRRORED_SHARE * curve[lag]
        ):
            return lag, outside
    return None
