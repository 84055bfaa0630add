"""GCC-PHAT as the code published with StereoCRW computes it, to compare with the paper's tables."""

from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.estimators.paper_gcc import PaperGcc
from tdenet.ops.filters import rate_ratio, resample
from tdenet.scores import DelayScores, Search

_RATE = 16_000  # The authors resample everything to this.
# Only a search past ±16 ms lengthens the authors' window. At its limit, three quarters of the two
# channels' windows still hold the same sound.
_MIN_WINDOW_IN_REACHES = 4


class PublishedGcc(PaperGcc, kind="published-gcc"):
    """At 16 kHz, windows spread over the clip vote for the peak of the absolute correlation."""

    class Options(PaperGcc.Options):
        window: int = Field(default=1024, ge=16, le=1 << 20)
        """In samples at 16 kHz."""

    def highest_frequency(self) -> float:
        return _RATE / 2

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        return super().gather(resample(pairs, search.rate, _RATE), _resampled(search))

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        return super().score(evidence, _resampled(search))

    def _windows(self, pairs: Tensor, reach: int) -> Tensor:
        length = max(self.options.window, _MIN_WINDOW_IN_REACHES * reach)
        return spread_windows(pairs, length, self.options.votes)

    def _best_lags(self, correlations: Tensor) -> Tensor:
        return correlations.abs().argmax(-1)


def spread_windows(waves: Tensor, length: int, count: int) -> Tensor:
    """Windows `(..., windows, length)` of `(..., time)`, at the longest hop that gives `count`.

    As in the authors' code, every window that fits at this hop is kept, so there may be more than
    `count`. A short clip gives fewer, and one that is shorter than `length` is its own window.
    """
    length = min(length, waves.shape[-1])
    spare = waves.shape[-1] - length
    hop = max(spare // (count - 1), 1) if count > 1 else spare + 1
    return waves.unfold(-1, length, hop)


def _resampled(search: Search) -> Search:
    rate = float(search.rate * rate_ratio(search.rate, _RATE))
    return Search(rate, search.max_delay, search.band)
