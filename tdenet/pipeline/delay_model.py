"""Audio in, delay and confidence out: the one path that files, streams and exports all take."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tdenet.estimators.base import Estimator, Evidence
from tdenet.heads.delay import Delay, DelayHead
from tdenet.ops.correlation import polish
from tdenet.ops.spectra import normalize
from tdenet.pipeline.cues import Cues, gather_cues
from tdenet.scores import TOLERANCE, Decode, DelayScores, Search


class Estimates(NamedTuple):
    """For a batch: delays in seconds, NaN where a channel is silent, and what led to them."""

    delay: Tensor
    confidence: Tensor
    at_limit: Tensor
    scores: DelayScores
    features: Tensor
    """What the calibration saw."""


class DelayModel(nn.Module):
    """An estimator with the delay head, the checks on its input, and its calibration."""

    def __init__(self, estimator: Estimator, search: Search, decode: Decode | None = None) -> None:
        super().__init__()
        self.estimator, self.search = estimator, search
        self.head = DelayHead(decode or estimator.decode)

    @property
    def device(self) -> torch.device:
        return self.estimator.device

    def forward(self, pairs: Tensor) -> Estimates:
        """Estimate each of `(batch, 2, time)` on its own."""
        normalised = normalize(pairs)
        cues = Cues(gather_cues(normalised, self.search), self.search)
        return self.conclude(self.gather(pairs, normalised, cues), cues)

    def gather(self, pairs: Tensor, normalised: Tensor, cues: Cues) -> Evidence:
        """The estimator's evidence, with the polarity put right."""
        pairs = pairs if self.estimator.hears_level else normalised
        flipped = cues.inverted[:, None] & (torch.arange(2, device=pairs.device) == 1)
        signs = 1 - 2 * flipped.to(pairs.dtype)
        return self.estimator.gather(pairs * signs[..., None], self.search)

    def identical(self, cues: Cues) -> Tensor:
        """Where the channels are one and the same. To a method that hears level, they never are."""
        return torch.zeros_like(cues.identical) if self.estimator.hears_level else cues.identical

    def conclude(self, evidence: Evidence, cues: Cues) -> Estimates:
        """Score and decode the evidence."""
        scores = self.estimator.score(evidence, self.search)
        answer: Delay = self.head(scores)
        mass = answer.mass.clamp(1e-3, 1 - 1e-3)
        own = [(mass / (1 - mass)).log(), (answer.spread / TOLERANCE).clamp(0.02, 20.0).log()]
        features = torch.stack([*own, *cues.features(answer.seconds)], dim=-1)
        confidence = self.estimator.calibration(features).sigmoid().minimum(cues.ceiling())

        limit = self.search.max_delay
        delay = answer.seconds
        if self.estimator.polish:
            delay = polish(delay, cues.cross(), self.search.rate)
        identical = self.identical(cues)
        delay = torch.where(identical, 0.0, delay.clamp(-limit, limit))
        confidence = torch.where(identical, 1.0, confidence) * cues.heard
        # The peak is checked too, since a mean or a median never quite reaches the limit.
        summit = (scores.log_probs.argmax(-1) - scores.reach).abs() * scores.step
        at_limit = (delay.abs().maximum(summit) > limit - scores.step / 2) & cues.heard
        delay = torch.where(cues.heard, delay, torch.nan)
        return Estimates(delay, confidence, at_limit & ~identical, scores, features)
