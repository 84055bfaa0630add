"""GCC over the bins in which the direct sound is likely."""

from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.ops.correlation import OVERSAMPLE, Weighting, band_mask, frame_size, sum_spectra, weigh
from tdenet.ops.spectra import lag_curve, stft
from tdenet.scores import DelayScores, Search
from tdenet.settings import Settings

# Nats for each deviation by which the correlation stands above chance. It sets how sure the scores
# are, and never moves their peak. The stored calibration was fitted with this value.
_SHARPNESS = 1.2


class Gcc(Estimator, kind="gcc"):
    """Generalized cross-correlation at the recording's own rate."""

    class Options(Settings):
        weighting: Weighting = "phat"
        beta: float = Field(default=1.0, ge=0, le=1)

    decode = "peak"

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        return gcc_evidence(pairs, search, self.options.weighting, self.options.beta)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        step = 1 / (OVERSAMPLE * search.rate)
        logits = gcc_logits(evidence, self.options.weighting, search.reach(step), OVERSAMPLE)
        return DelayScores.from_logits(logits, step)


def gcc_evidence(
    pairs: Tensor,
    search: Search,
    weighting: Weighting = "phat",
    beta: float = 1.0,
    overlap: int = 4,
) -> Evidence:
    """The spectral sums of `(batch, 2, time)`, and the number of frames in them."""
    size = frame_size(search.rate, search.max_delay)
    spectra = stft(pairs, size, size // overlap)
    mask = band_mask(size // 2, search.rate, search.band, pairs)
    is_phat = weighting == "phat"
    sums = sum_spectra(spectra, mask, beta * is_phat, selective=is_phat)
    return sums, pairs.new_ones(pairs.shape[0], 1) * spectra.real.shape[-2]


def gcc_logits(evidence: Evidence, weighting: Weighting, reach: int, oversample: int) -> Tensor:
    """The correlation `(batch, 2 * reach + 1)`, scaled by how far it stands above chance."""
    sums, frames = evidence
    cross, shares = weigh(sums, weighting)
    # Unrelated channels give a curve whose spread is one over the root of the bins that count.
    effective_bins = frames / shares.square().sum(-1, keepdim=True)
    return _SHARPNESS * effective_bins.sqrt() * lag_curve(cross, reach, oversample)
