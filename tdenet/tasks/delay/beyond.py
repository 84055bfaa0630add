"""Looking past the search, where the true delay of microphones that are far apart may lie.

In a room, some reflection always falls inside the search. An estimator that sees nothing else takes
it for the source.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator
from tdenet.estimators.gcc import gcc_evidence, gcc_logits
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.correlation import weigh
from tdenet.ops.spectra import Spectrum, lag_curve, normalize
from tdenet.pipeline.delay_model import DelayModel
from tdenet.pipeline.statistics import PairStatistics
from tdenet.scores import TOLERANCE, Search

# Microphones 5.5 m apart. Channels that are further off share no frame, and get no confidence.
_WIDE_DELAY_S = 0.016
_MIN_SECONDS = 0.25  # Less holds too few of that search's frames.
# If one delay inside the search leaves less than this share unexplained, looking only costs time.
_MAX_CLEAR_SHARE = 0.4
_MIN_NATS = 12.0  # Chance reaches about half of this.
# The odds are even where the peak inside is this many times the one outside, and rise by a nat with
# each further step. In simulated rooms, pairs 20 cm apart have a ratio of 1.45 or more.
_EVEN_RATIO, _RATIO_PER_NAT = 1.1, 0.08
_MAX_RIVAL_RATIO = 1.25  # A weaker rival is not worth a warning.
_REPEAT_SHARE = 0.4  # Lower repeats of a peak stay far under that.
# In the wide search, a network names the rival if its scores give that this probability. Its
# confidence would not do, since that leans on the correlation's peaks, which are what is in doubt.
_RIVAL_MASS = 0.5
_CONFIRMING_CONFIDENCE = 0.8  # To dismiss a rival, it needs this confidence.
_OVERSAMPLE = 2  # Points of the correlation to a sample.


class Rival(NamedTuple):
    """A peak of the correlation past the search."""

    delay: float
    is_stronger: bool
    """Than the best peak inside."""
    max_confidence: float
    """For any delay inside."""


def find_rival(
    excerpt: Tensor, statistics: PairStatistics, estimator: Estimator, answer: float
) -> Rival | None:
    """The peak that casts doubt on the `answer` of `estimator`, for one pair `(2, time)`."""
    search = statistics.search
    can_look = excerpt.shape[-1] >= _MIN_SECONDS * search.rate and search.max_delay < _WIDE_DELAY_S
    if can_look and statistics.reflected_share() > _MAX_CLEAR_SHARE:
        delay, inside, outside = _best_peaks(excerpt, search)
        if outside > _MIN_NATS and (ratio := inside / outside) < _MAX_RIVAL_RATIO:
            log_odds = (max(ratio, 0) - _EVEN_RATIO) / _RATIO_PER_NAT
            rival = Rival(delay, ratio < 1, 1 / (1 + math.exp(-log_odds)))
            return _judged(rival, excerpt, search, estimator, answer)
    # The excerpt may be too short for a faint source, which the whole recording shows.
    delay = float(statistics.delay_beyond_search())
    return Rival(delay, True, 0.5) if delay else None


def _judged(
    rival: Rival, pair: Tensor, search: Search, estimator: Estimator, answer: float
) -> Rival | None:
    """A network tells the direct sound from a reflection better than the heights of peaks do."""
    if not isinstance(estimator, LearnedEstimator):
        return rival
    model = DelayModel(estimator, replace(search, max_delay=_WIDE_DELAY_S))
    wide = model(pair[None])
    delay, confidence = float(wide.delay), float(wide.confidence)
    if abs(delay) > search.max_delay and model.head(wide.scores).mass > _RIVAL_MASS:
        return Rival(delay, True, min(rival.max_confidence, 1 - confidence))
    is_confirmed = abs(delay - answer) < TOLERANCE and confidence > _CONFIRMING_CONFIDENCE
    return None if is_confirmed and not rival.is_stronger else rival


def _best_peaks(pair: Tensor, search: Search) -> tuple[float, float, float]:
    """The delay of the best peak outside `search`, and the nats of the best inside and of that."""
    wide, step = replace(search, max_delay=_WIDE_DELAY_S), 1 / (_OVERSAMPLE * search.rate)
    evidence, reach = gcc_evidence(normalize(pair)[None], wide), wide.reach(step)
    [logits] = gcc_logits(evidence, "phat", reach, _OVERSAMPLE)
    lags = torch.arange(-reach, reach + 1, device=pair.device)
    is_inside = lags.abs() <= search.reach(step)
    inside, position = logits.masked_fill(~is_inside, -torch.inf).max(0)

    # A periodic sound repeats its peak, as its own correlation does. That is no rival.
    power = weigh(evidence[0], "phat")[0].power()
    [own] = lag_curve(Spectrum(power, torch.zeros_like(power)), 2 * reach, _OVERSAMPLE)
    is_repeat = own[lags - lags[position] + 2 * reach] > _REPEAT_SHARE * own.amax()
    outside, position = logits.masked_fill(is_inside | is_repeat, -torch.inf).max(0)
    return float(lags[position]) * step, float(inside), float(outside)
