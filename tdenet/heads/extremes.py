"""The distance of two devices from their extreme delays: equations 5, 16 and 17 of Hon et al."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdenet.air import SPEED_OF_SOUND
from tdenet.ops.curves import moving_max, moving_sum
from tdenet.scores import DelayScores

_APART_S, _SAME_S = 4e-4, 5e-5
_LEAST_NATS, _LEAST_SHARE = 4.0, 0.5
_LEAST_VOTES, _CHANCE_DEVIATIONS = 3, 6.0
_STEADY_DEVIATIONS, _STEADY_SHARE = 7.0, 0.2


class Extremes(NamedTuple):
    """Each `(...)`, and NaN where no source stands out. Delays are in seconds."""

    least: Tensor
    most: Tensor
    distance: Tensor
    """In metres. It is a lower bound, and exact if there is a source at both ends of the line."""


class ExtremesHead(nn.Module):
    """Finds the delays of all sources in scores `(..., frames, lags)`, and keeps the outermost.

    A source counts if it is among the strongest peaks of several frames, or if it is weak but
    stands out in their mean. An offset between the clocks cancels in the distance.
    """

    def __init__(self, speed: float = SPEED_OF_SOUND) -> None:
        super().__init__()
        self.speed = speed

    def forward(self, scores: DelayScores) -> Extremes:
        heights = scores.log_probs - scores.log_probs.median(-1, keepdim=True).values
        apart, same = (math.ceil(seconds / scores.step) for seconds in (_APART_S, _SAME_S))
        mean = heights.mean(-2)
        mean = mean - mean.median(-1, keepdim=True).values
        is_source = _voted(heights, apart, same) | _steady(mean, apart)

        lags = scores.lags.expand_as(mean)
        least = lags.masked_fill(~is_source, torch.inf).amin(-1).nan_to_num(posinf=torch.nan)
        most = lags.masked_fill(~is_source, -torch.inf).amax(-1).nan_to_num(neginf=torch.nan)
        return Extremes(least, most, self.speed * (most - least) / 2)


def _is_peak(curve: Tensor, radius: int, least: Tensor | float, share: float) -> Tensor:
    floor = (share * curve.amax(-1, keepdim=True)).clamp(min=least)
    return (curve >= moving_max(curve, radius)) & (curve > floor)


def _voted(heights: Tensor, apart: int, same: int) -> Tensor:
    votes = _is_peak(heights, apart, _LEAST_NATS, _LEAST_SHARE).sum(-2).float()
    counts = moving_sum(votes, same)
    chance = counts.mean(-1, keepdim=True)
    least = _LEAST_VOTES - 0.5 + chance + _CHANCE_DEVIATIONS * chance.sqrt()
    centred = moving_sum(counts, same)  # It peaks in the middle of a cluster.
    return (counts > least) & (centred >= moving_max(centred, apart))


def _steady(mean: Tensor, apart: int) -> Tensor:
    deviation = 1.48 * mean.abs().median(-1, keepdim=True).values
    return _is_peak(mean, apart, _STEADY_DEVIATIONS * deviation + 0.5, _STEADY_SHARE)
