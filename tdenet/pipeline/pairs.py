"""Delay scores for every pair of an array."""

import math

import torch
from torch import Tensor, nn

from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator, Evidence
from tdenet.heads.steering import ArrayHead
from tdenet.ops.correlation import Band
from tdenet.scores import DelayScores, Search, check_finite

_BATCH_SAMPLES = 1 << 18
_MAX_LAGS = 1 << 25


class PairScorer(nn.Module):
    """Runs an estimator on the pairs of `head`.

    A band above what the estimator hears is brought down to it, by playing the audio more slowly.
    """

    pairs: Tensor

    def __init__(
        self, estimator: Estimator, head: ArrayHead, rate: float, band: Band | None = None
    ) -> None:
        super().__init__()
        estimator.check_face()
        Search(rate, head.max_delay, band)
        if len(head.pairs) * head.max_delay * max(8 * rate, 256_000) > _MAX_LAGS:
            raise TdenetError(
                f"{len(head.offsets)} microphones over {head.aperture:.0f} m have too many delays "
                "to search; are the coordinates in metres?"
            )
        self.estimator = estimator
        self.register_buffer("pairs", head.pairs.clone(), persistent=False)
        top = min(band[1], rate / 2) if band else 0
        self._slowing = slowing = max(top / estimator.highest_frequency(), 1)
        slowed = (band[0] / slowing, band[1] / slowing) if band else None
        self.search = Search(rate / slowing, head.max_delay * slowing, slowed)

    def gather(self, audio: Tensor) -> Evidence:
        """Evidence `(batch * pairs, ...)` from `(batch, microphones, time)` at any level."""
        channels = self.estimator.level(audio).flatten(0, 1)
        firsts = audio.shape[1] * torch.arange(len(audio), device=audio.device)
        pairs = (firsts[:, None, None] + self.pairs).flatten(0, 1)
        size = max(audio.shape[-1], round(8 * self.search.max_delay * self.search.rate))
        groups = pairs.split(max(_BATCH_SAMPLES // size, 1))
        parts = [self.estimator.gather(channels[group], self.search) for group in groups]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    def score(self, evidence: Evidence, heard: Tensor) -> DelayScores:
        """Scores `(batch, pairs, lags)`. A pair that is not all `heard` gets flat ones."""
        scores = self.estimator.score(evidence, self.search)
        check_finite(scores)
        log_probs = scores.log_probs.unflatten(0, (len(heard), -1))
        is_deaf = ~heard[:, self.pairs].all(-1, keepdim=True)
        flat = -math.log(log_probs.shape[-1])
        return DelayScores(log_probs.masked_fill(is_deaf, flat), scores.step / self._slowing)
