"""From a pair's evidence to its delay and confidence, for recordings, batches and exports alike."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdenet.estimators.base import Estimator, Evidence
from tdenet.heads.delay import Delay, DelayHead
from tdenet.ops.correlation import polish
from tdenet.ops.spectra import normalize
from tdenet.pipeline.checks import correct_polarity
from tdenet.pipeline.pairs import PairScorer
from tdenet.pipeline.statistics import PairStatistics, sum_pair_spectra
from tdenet.scores import TOLERANCE, Decode, DelayScores, Search


class Estimates(NamedTuple):
    """For a batch: delays in seconds, NaN where a channel is silent, and what led to them."""

    delay: Tensor
    confidence: Tensor
    at_limit: Tensor
    scores: DelayScores
    features: Tensor
    """`(batch, features)`: what the calibration saw."""


class DelayModel(nn.Module):
    """An estimator with the delay head, the checks on its input, and its calibration."""

    def __init__(self, estimator: Estimator, search: Search, decode: Decode | None = None) -> None:
        super().__init__()
        self.scorer, self.search = PairScorer(estimator, search), search
        self.head = DelayHead(decode or estimator.decode)

    @property
    def estimator(self) -> Estimator:
        return self.scorer.estimator

    @property
    def device(self) -> torch.device:
        return self.estimator.device

    def forward(self, pairs: Tensor) -> Estimates:
        """Estimate each of `(batch, 2, time)` on its own: the pipeline for clips of one piece."""
        normalised = normalize(pairs)
        statistics = PairStatistics(sum_pair_spectra(normalised, self.search), self.search)
        inverted = statistics.inverted[:, None] & (torch.arange(2, device=pairs.device) == 1)
        corrected = correct_polarity(pairs if self.estimator.hears_level else normalised, inverted)
        return self.decode(self.scorer.gather_pairs(corrected), statistics)

    def decode(self, evidence: Evidence, statistics: PairStatistics) -> Estimates:
        """Score the evidence of a batch of pairs, and read the delays from the scores."""
        scores = self.scorer.score_pairs(evidence)
        answer: Delay = self.head(scores)
        mass = answer.mass.clamp(1e-3, 1 - 1e-3)
        log_odds = (mass / (1 - mass)).log()
        log_spread = (answer.spread / TOLERANCE).clamp(0.02, 20.0).log()
        audio_features = statistics.calibration_features(answer.seconds)
        features = torch.stack([log_odds, log_spread, *audio_features], dim=-1)
        confidence = self.estimator.calibration(features).sigmoid()
        confidence = confidence.minimum(statistics.max_confidence())

        limit, delay = self.search.max_delay, answer.seconds
        if self.estimator.polish:
            delay = polish(delay, statistics.cross_spectrum(), self.search.rate)
        heard, identical = statistics.heard, statistics.identical
        if self.estimator.hears_level:  # To such a method, a gain is what tells channels apart.
            identical = torch.zeros_like(identical)
        delay = torch.where(identical, 0.0, delay.clamp(-limit, limit))
        confidence = torch.where(identical, 1.0, confidence) * heard
        # The peak is checked too, since a mean or a median never quite reaches the limit.
        peak_lag = (scores.log_probs.argmax(-1) - scores.reach).abs() * scores.step
        at_limit = (delay.abs().maximum(peak_lag) > limit - scores.step / 2) & heard & ~identical
        delay = torch.where(heard, delay, torch.nan)
        return Estimates(delay, confidence, at_limit, scores, features)
