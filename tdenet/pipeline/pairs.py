"""Step 4: an estimator's evidence, and then its scores, for every pair of channels."""

import itertools
import math

import torch
from torch import Tensor, nn

from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator, Evidence
from tdenet.heads.steering import ArrayHead
from tdenet.ops.correlation import Band
from tdenet.pipeline.frames import batch_size
from tdenet.scores import DelayScores, Search, check_finite

# The scores of all pairs may take 128 MB. They have up to four lags to a sample on each side of
# zero, and a network's have 256,000 to a second of the search at any rate.
_MAX_LAGS, _LAGS_PER_SAMPLE, _NETWORK_LAGS_PER_S = 1 << 25, 8, 256_000


class Scorer(nn.Module):
    """What the pipeline asks for evidence. A subclass sets `search` and writes `gather`."""

    search: Search
    highest_frequency = math.inf
    """It is deaf above this many hertz."""
    hears_level = False
    """Whether it tells apart channels that differ by a gain alone."""
    weighs_by_level = True
    """Whether a louder piece of a recording counts for more."""

    def gather(self, audio: Tensor, normalised: Tensor | None = None) -> Evidence:
        """Sum up `(batch, channels, time)` at any level. `normalised` saves work if at hand."""
        raise NotImplementedError

    def batch_size(self, channels: int, length: int) -> int:
        """How many clips of `length` samples to give it at once."""
        return batch_size(channels, max(length, self.search.min_frame_length))

    @property
    def device(self) -> torch.device:
        return device_of(None, self)


class PairScorer(Scorer):
    """Runs an estimator on all pairs of channels, in the order (0, 1), (0, 2), ... (1, 2), ...

    A band above what the estimator hears is brought down to it, by playing the audio more slowly.
    """

    def __init__(self, estimator: Estimator, search: Search) -> None:
        super().__init__()
        self.estimator, self.search, self.hears_level = estimator, search, estimator.hears_level
        top = min(search.band[1], search.rate / 2) if search.band else 0
        self._slowdown = max(top / estimator.highest_frequency(), 1)
        self._slowed_search = search.slowed(self._slowdown)
        self.highest_frequency = estimator.highest_frequency() * self._slowdown

    @classmethod
    def for_array(
        cls, estimator: Estimator, head: ArrayHead, rate: float, band: Band | None = None
    ) -> "PairScorer":
        """The scorer whose search covers every delay that `head` needs."""
        estimator.check_face()
        search = Search(rate, head.max_delay, band)
        lags = head.max_delay * max(_LAGS_PER_SAMPLE * rate, _NETWORK_LAGS_PER_S)
        if len(head.pairs) * lags > _MAX_LAGS:
            raise TdenetError(
                f"{len(head.offsets)} microphones over {head.aperture:.0f} m have too many delays "
                "to search; are the coordinates in metres?"
            )
        return cls(estimator, search)

    def forward(self, audio: Tensor) -> DelayScores:
        """Scores `(batch * pairs, lags)`, on the CPU, of each of `(batch, channels, time)`."""
        log_probs = []
        for clips in audio.split(self.batch_size(*audio.shape[1:])):
            scores = self.score_pairs(self.gather(clips.to(self.device)))
            check_finite(scores.log_probs)
            log_probs.append(scores.log_probs.cpu())
        return DelayScores(torch.cat(log_probs), scores.step)

    def gather(self, audio: Tensor, normalised: Tensor | None = None) -> Evidence:
        """Evidence `(batch * pairs, ...)` from `(batch, channels, time)`."""
        batch, channels, length = audio.shape
        waves = normalised
        if waves is None or self.hears_level:
            waves = self.estimator.level(audio)
        size = self.batch_size(2, length)
        if channels == 2 and batch <= size:
            return self.gather_pairs(waves)
        first_rows = channels * torch.arange(batch, device=audio.device)
        rows = (first_rows[:, None, None] + _all_pairs(channels, audio.device)).flatten()
        groups = (waves.flatten(0, 1).index_select(0, group) for group in rows.split(2 * size))
        parts = [self.gather_pairs(group.view(-1, 2, length)) for group in groups]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    def score(self, evidence: Evidence, heard: Tensor) -> DelayScores:
        """Scores `(batch, pairs, lags)`, flat where `heard` `(batch, channels)` lacks a channel."""
        scores = self.score_pairs(evidence)
        check_finite(scores.log_probs)
        log_probs = scores.log_probs.unflatten(0, (len(heard), -1))
        is_silent = ~heard[:, _all_pairs(heard.shape[1], heard.device)].all(-1, keepdim=True)
        flat = -math.log(log_probs.shape[-1])
        return DelayScores(log_probs.masked_fill(is_silent, flat), scores.step)

    # These two have no loop over the batch and never wait for the device, so they can be exported.

    def gather_pairs(self, pairs: Tensor) -> Evidence:
        """Evidence from `(pairs, 2, time)` at the level that the estimator expects."""
        return self.estimator.gather(pairs, self._slowed_search)

    def score_pairs(self, evidence: Evidence) -> DelayScores:
        """Scores `(pairs, lags)`."""
        scores = self.estimator.score(evidence, self._slowed_search)
        return DelayScores(scores.log_probs, scores.step / self._slowdown)


def device_of(audio: object, module: nn.Module) -> torch.device:
    """Where a module has been moved to; or if it is on the CPU, where the samples are."""
    own = next(itertools.chain(module.buffers(), module.parameters())).device
    return audio.device if isinstance(audio, Tensor) and own.type == "cpu" else own


def _all_pairs(channels: int, device: torch.device) -> Tensor:
    return torch.triu_indices(channels, channels, 1).T.to(device)
