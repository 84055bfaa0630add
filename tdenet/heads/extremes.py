"""The distance of two devices from their extreme delays: equations 5, 16 and 17 of Hon et al."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdenet.air import SPEED_OF_SOUND
from tdenet.ops.curves import moving_max, moving_sum
from tdenet.ops.gradients import with_gradient_of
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

# A peak of the frames' mean needs this many deviations, however high the others are (equation 16).
# A talker at the far device has about 7 among ten interferers, by the landmarks.
_STEADY_DEVIATIONS = 4.0
_ONE_DEVIATION_BELOW = 0.16  # The quantile, for Gaussian noise.
_MIN_STEADY_NATS = 0.1  # The deviation of a flat curve is zero.

# The rest tell sources from reflections and side lobes. They were chosen on simulated rooms, for
# the longest distances that stay below the truth.
# A source has this share of the highest peak in so many frames, at least once steady sound is gone.
_LEADING_SHARE, _LEADING_FRAMES = 0.8, 2
# A peak this near to one that is so many times as high is its side lobe.
_SIDE_LOBE_S, _SIDE_LOBE_FACTOR = 1e-3, 3.0
# Two lags come and go together if their heights correlate by so many deviations, or by this much.
_TOGETHER_DEVIATIONS, _MAX_TOGETHER = 4.5, 0.8
# The inner of two such lags may be the direct sound if it rises by this share of the outer's rise.
# Among the outer's own side lobes, it must rise by more than that one does.
_DIRECT_SHARE, _NEAR_DIRECT_SHARE = 0.3, 1.2


class Extremes(NamedTuple):
    """Each `(...)`, and NaN where no source stands out. Delays are in seconds."""

    least: Tensor
    most: Tensor
    distance: Tensor
    """In metres. It is a lower bound, and exact if there is a source at both ends of the line."""


class ExtremesHead(nn.Module):
    """Finds the delays of all sources in scores `(..., frames, lags)`, and keeps the outermost.

    A source counts if it is among the strongest peaks of several frames, or if it is weak but
    stands out in their mean. It does not if a peak farther in comes and goes with it: then it may
    be a reflection at one device against the direct sound at the other, which no distance bounds.
    An offset between the clocks cancels in the distance.
    """

    def __init__(self, speed: float = SPEED_OF_SOUND) -> None:
        super().__init__()
        self.speed = speed

    def forward(self, scores: DelayScores) -> Extremes:
        heights = scores.log_probs - scores.log_probs.median(-1, keepdim=True).values
        pairs = heights.detach().reshape(-1, *heights.shape[-2:])
        ends = torch.stack([_extremes(pair, scores.lags, scores.step) for pair in pairs], dim=1)
        ends = ends.view(2, *heights.shape[:-2])
        if scores.log_probs.requires_grad:
            ends = with_gradient_of(ends, _mean_delays_near(ends, scores))
        least, most = ends
        return Extremes(least, most, self.speed * (most - least) / 2)


def _mean_delays_near(delays: Tensor, scores: DelayScores) -> Tensor:
    """The mean lag of the peak at each of `delays`, in the sum of the frames' probabilities."""
    is_near = (scores.lags - delays.nan_to_num()[..., None]).abs() <= max(
        _MIN_SEPARATION_S, scores.step
    )
    log_sums = scores.log_probs.logsumexp(-2).where(is_near, -torch.inf)
    return log_sums.softmax(-1) @ scores.lags


def _extremes(heights: Tensor, lags: Tensor, step: float) -> Tensor:
    """The least and the most delay `(2,)` of the sources in one pair's `(frames, lags)`."""
    separation, jitter = math.ceil(_MIN_SEPARATION_S / step), math.ceil(_JITTER_S / step)
    mean = heights.mean(0)
    mean = mean - mean.median()
    is_peak = _is_often_a_peak(heights, separation, jitter) | _is_steady(mean, separation)
    peaks = is_peak.nonzero()[:, 0]
    if not len(peaks):
        return lags.new_full((2,), torch.nan)

    heights, delays = moving_max(heights, jitter), lags[peaks]
    strengths = heights[:, peaks].clamp(min=0).norm(dim=0)
    is_near = (delays - delays[:, None]).abs() < _SIDE_LOBE_S
    is_side_lobe = (is_near & (strengths > _SIDE_LOBE_FACTOR * strengths[:, None])).any(-1)
    changes = heights - heights.median(0).values
    is_source = (_often_leads(heights, peaks) | _often_leads(changes, peaks)) & ~is_side_lobe

    gaps = lags - delays[:, None]
    companions = _companions(heights, peaks, gaps)
    least = delays[is_source & ~(companions & (gaps > 0)).any(-1)][:1]
    most = delays[is_source & ~(companions & (gaps < 0)).any(-1)][-1:]
    if len(least) and len(most) and least <= most:
        return torch.cat([least, most])
    return delays[strengths.argmax()].expand(2)  # All peaks may be those of one source.


def _often_leads(heights: Tensor, peaks: Tensor) -> Tensor:
    """`(peaks,)`: whether each is about the highest of `(frames, lags)` in some frames."""
    leads = heights[:, peaks] > _LEADING_SHARE * heights.amax(-1, keepdim=True)
    return leads.sum(0) >= min(_LEADING_FRAMES, len(heights))


def _companions(heights: Tensor, peaks: Tensor, gaps: Tensor) -> Tensor:
    """`(peaks, lags)`: the lags that rise and fall with each peak, which lie `gaps` from it."""
    centred = heights - heights.mean(0)
    norms = centred.norm(dim=0) + 1e-9
    correlations = centred[:, peaks].T @ centred / norms / norms[peaks, None]
    slopes = correlations * norms / norms[peaks, None]
    threshold = min(_TOGETHER_DEVIATIONS / math.sqrt(len(heights)), _MAX_TOGETHER)
    min_slopes = torch.where(gaps.abs() > _SIDE_LOBE_S, _DIRECT_SHARE, _NEAR_DIRECT_SHARE)
    # A broad peak's own flanks reach up to where the slope first falls.
    falls = (slopes < _DIRECT_SHARE).cumsum(-1)
    is_flank = (falls == falls.gather(-1, peaks[:, None])) | (gaps.abs() < _MIN_SEPARATION_S)
    shares = heights[:, peaks].T @ heights / heights[:, peaks].square().sum(0)[:, None]
    # A periodic sound repeats its peak on both sides, which a reflection does not. And another
    # source's trough also rises when that source stops, but only to zero.
    mirrored = 2 * peaks[:, None] - torch.arange(heights.shape[-1], device=heights.device)
    inside = mirrored.clamp(0, heights.shape[-1] - 1)
    repeats = (shares.gather(-1, inside) * (mirrored == inside)).clamp(min=0)
    is_raised = shares - repeats > _DIRECT_SHARE / 2
    return (correlations > threshold) & (slopes > min_slopes) & is_raised & ~is_flank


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
    """`(lags,)`: where the frames' mean, less its median, has a peak far above its noise."""
    # Only the lower half is noise alone. Broad peaks, as of landmarks, fill much of the upper.
    deviation = -float(mean.quantile(_ONE_DEVIATION_BELOW))
    threshold = max(_STEADY_DEVIATIONS * deviation, _MIN_STEADY_NATS)
    return _is_peak(mean, separation, threshold, min_share=0.0)
