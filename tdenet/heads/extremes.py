"""The distance of two devices from their extreme delays: equations 5, 16 and 17 of Hon et al."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdenet.air import SPEED_OF_SOUND
from tdenet.ops.curves import moving_max, moving_sum
from tdenet.scores import DelayScores

# Peaks that are closer than this are one source and its side lobes.
_MIN_SEPARATION_S = 4e-4
# The peaks of one source wander by about this much from frame to frame, a sample at 20 kHz.
_JITTER_S = 5e-5

# A frame votes for a peak that stands this high, and at least this share as high as its highest.
# Lower finds fainter sources, and takes reflections for them, which make the distance too long.
_VOTE_NATS, _VOTE_SHARE = 4.0, 0.5
# A source needs this many votes beyond what chance gives: the mean, and so many Poisson deviations.
# Thousands of lags are tested, and one false source spoils an extreme, so the bar is high.
_MIN_VOTES, _CHANCE_DEVIATIONS = 3, 6.0

# A peak of the frames' mean needs this many deviations, and this share of the highest, likewise.
_STEADY_DEVIATIONS, _STEADY_SHARE = 7.0, 0.2
# It needs this much more, since the deviation of a flat curve is zero.
_STEADY_MARGIN_NATS = 0.5
_DEVIATIONS_PER_MAD = 1.48  # For Gaussian noise, from its median absolute deviation.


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
        separation = math.ceil(_MIN_SEPARATION_S / scores.step)
        jitter = math.ceil(_JITTER_S / scores.step)
        mean = heights.mean(-2)
        mean = mean - mean.median(-1, keepdim=True).values
        is_source = _is_often_a_peak(heights, separation, jitter) | _is_steady(mean, separation)

        lags = scores.lags.expand_as(mean)
        least = lags.masked_fill(~is_source, torch.inf).amin(-1).nan_to_num(posinf=torch.nan)
        most = lags.masked_fill(~is_source, -torch.inf).amax(-1).nan_to_num(neginf=torch.nan)
        return Extremes(least, most, self.speed * (most - least) / 2)


def _is_peak(curve: Tensor, radius: int, min_height: Tensor | float, min_share: float) -> Tensor:
    floor = (min_share * curve.amax(-1, keepdim=True)).clamp(min=min_height)
    return (curve >= moving_max(curve, radius)) & (curve > floor)


def _is_often_a_peak(heights: Tensor, separation: int, jitter: int) -> Tensor:
    """`(..., lags)`: where more of the frames `(..., frames, lags)` peak than would by chance."""
    votes = _is_peak(heights, separation, _VOTE_NATS, _VOTE_SHARE).sum(-2).float()
    counts = moving_sum(votes, jitter)
    chance = counts.mean(-1, keepdim=True)
    threshold = _MIN_VOTES - 0.5 + chance + _CHANCE_DEVIATIONS * chance.sqrt()
    smoothed = moving_sum(counts, jitter)  # It peaks in the middle of a cluster.
    return (counts > threshold) & (smoothed >= moving_max(smoothed, separation))


def _is_steady(mean: Tensor, separation: int) -> Tensor:
    """`(..., lags)`: where the frames' mean, less its median, has a peak far above its noise."""
    deviation = _DEVIATIONS_PER_MAD * mean.abs().median(-1, keepdim=True).values
    threshold = _STEADY_DEVIATIONS * deviation + _STEADY_MARGIN_NATS
    return _is_peak(mean, separation, threshold, _STEADY_SHARE)
