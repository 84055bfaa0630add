"""GCC-PHAT as Chen et al. describe it: the baseline of every ratio in the docs."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.ops.correlation import OVERSAMPLE, band_mask
from tdenet.ops.curves import histogram
from tdenet.scores import DelayScores, Search
from tdenet.settings import Settings

# Windows are transformed in groups of about this many samples, which bounds the memory.
_GROUP_SAMPLES = 1 << 20


class PaperGcc(Estimator, kind="paper-gcc"):
    """Untapered windows, one sample apart, each vote for the whole sample at which they peak."""

    class Options(Settings):
        votes: int = Field(default=128, ge=1, le=4096)
        decode: Literal["mean", "mode"] = "mean"

    exportable = False

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.decode = self.options.decode

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        reach = max(int(search.max_delay * search.rate + 1e-6), 1)
        group = max(_GROUP_SAMPLES // pairs.numel(), 1)
        groups = self._windows(pairs, reach).split(group, -2)
        correlations = (_correlations(windows, reach, search) for windows in groups)
        peaks = torch.cat([self._best_lags(curves) for curves in correlations], -1) - reach
        # Votes stand on a finer grid, so that no decoding smears one into the next.
        centre = max(search.reach(1 / (OVERSAMPLE * search.rate)), reach * OVERSAMPLE)
        return (histogram((peaks * OVERSAMPLE + centre).float(), 2 * centre + 1),)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        return DelayScores.from_counts(evidence[0], 1 / (OVERSAMPLE * search.rate))

    def _windows(self, pairs: Tensor, reach: int) -> Tensor:
        """The windows `(batch, 2, votes, time)`, for a search of `reach` samples."""
        votes = min(self.options.votes, pairs.shape[-1] // 2)
        return pairs.unfold(-1, pairs.shape[-1] - votes, 1)[..., :votes, :]

    def _best_lags(self, correlations: Tensor) -> Tensor:
        """The index `(...)` that each of `(..., lags)` votes for."""
        return correlations.argmax(-1)


def _correlations(windows: Tensor, reach: int, search: Search) -> Tensor:
    """GCC-PHAT `(batch, votes, 2 * reach + 1)` of `(batch, 2, votes, time)`, at whole samples."""
    from scipy.fft import next_fast_len  # SciPy is slow to import.

    size = 2 * next_fast_len(max(windows.shape[-1], reach + 1), real=True)
    first, second = torch.fft.rfft(windows, size).unbind(1)
    cross = torch.sgn(second * first.conj())
    if search.band:
        cross = cross * band_mask(cross.shape[-1], search.rate, search.band, windows)
    lags = torch.arange(-reach, reach + 1, device=windows.device)
    correlations: Tensor = torch.fft.irfft(cross, size)[..., lags]
    return correlations
