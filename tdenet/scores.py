"""What estimators are asked and what they answer. Heads know this much of them, and no more."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from tdenet.errors import ModelError, TdenetError
from tdenet.io.audio import check_rate

Decode = Literal["peak", "mean", "median", "mode"]

DEFAULT_MAX_DELAY = 1.5e-3
"""In seconds: microphones up to half a metre apart, which covers heads, phones and cameras."""
MAX_SEARCH_SAMPLES = 1 << 19
"""The widest search, which keeps a pair's scores to some tens of megabytes."""
TOLERANCE = 1e-4
"""A delay counts as right when it lies within this many seconds of the truth."""

# The shortest frame, in largest delays. Its channels then share seven eighths of their sound even
# at the limit of the search. Longer frames would follow changes more slowly.
_DELAYS_PER_FRAME = 8
_MIN_BAND_HZ = 100  # About three bins of the 32 ms spectra.
# A peak stands out if it is this far above the median score and, in a search wider than this, that
# many deviations too. Lower values let unrelated channels through; higher ones lose faint sources.
_CHANCE_NATS, _WIDE_SEARCH_S, _CHANCE_DEVIATIONS = 6.0, 0.01, 5.0
_DEVIATIONS_PER_MAD = 1.48  # For a normal distribution.


@dataclass(frozen=True)
class Search:
    """The audio's rate in hertz, the largest delay in seconds, and an optional band in hertz."""

    rate: float
    max_delay: float = DEFAULT_MAX_DELAY
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_rate(self.rate)
        object.__setattr__(self, "rate", float(self.rate))  # It may be a NumPy scalar.
        limit = MAX_SEARCH_SAMPLES / max(self.rate, 16_000)
        if not 0 < self.max_delay <= limit:
            raise TdenetError(
                f"the largest delay must be above 0 and, at {self.rate:g} Hz, at most "
                f"{1000 * limit:.0f} ms, not {1000 * self.max_delay:g} ms"
            )
        if self.band and not 0 <= self.band[0] <= min(self.band[1], self.rate / 2) - _MIN_BAND_HZ:
            raise TdenetError(
                f"the band {self.band[0]:g} to {self.band[1]:g} Hz must hold at least "
                f"{_MIN_BAND_HZ} Hz between 0 and half of the rate, {self.rate / 2:g} Hz"
            )

    @property
    def min_frame_length(self) -> int:
        """The fewest samples in which the largest delay can be measured well."""
        return round(_DELAYS_PER_FRAME * self.max_delay * self.rate)

    def slowed(self, factor: float) -> "Search":
        """The same search, for the same samples played `factor` times more slowly."""
        band = (self.band[0] / factor, self.band[1] / factor) if self.band else None
        if band and factor > 1:  # A narrow band must stay wide enough for the spectra.
            top = min(band[1], self.rate / factor / 2)
            band = min(band[0], top - _MIN_BAND_HZ), band[1]
        return Search(self.rate / factor, self.max_delay * factor, band)

    def reach(self, step: float) -> int:
        """How many steps of `step` seconds cover the largest delay."""
        return max(math.ceil(self.max_delay / step - 1e-6), 1)


@dataclass(frozen=True)
class DelayScores:
    """Log-probabilities `(..., lags)` of delays that lie `step` seconds apart, centred on zero.

    A positive delay means that channel 1 hears the sound later than channel 0.
    """

    log_probs: Tensor
    step: float

    @classmethod
    def from_logits(cls, logits: Tensor, step: float) -> "DelayScores":
        return cls(logits.float().log_softmax(-1), step)

    @classmethod
    def from_counts(cls, counts: Tensor, step: float) -> "DelayScores":
        """From votes, or from probabilities that were added up."""
        return cls.from_logits(counts.clamp(min=1e-30).log(), step)

    @property
    def reach(self) -> int:
        """The number of steps on each side of zero, and so the index of zero."""
        return self.log_probs.shape[-1] // 2

    @property
    def lags(self) -> Tensor:
        """The candidate delays `(lags,)` in seconds."""
        return torch.arange(-self.reach, self.reach + 1, device=self.log_probs.device) * self.step


def check_finite(scores: Tensor) -> None:
    """Refuse what only broken weights give. This waits for the device."""
    if scores.isnan().any():
        raise ModelError("the method's scores are not finite; its file may be damaged")


def stands_out(scores: DelayScores) -> Tensor:
    """Whether the peak of each of `(..., lags)` is higher than unrelated channels would give."""
    heights = scores.log_probs - scores.log_probs.median(-1, keepdim=True).values
    # In a wide search, nearly all lags show what chance can do.
    is_wide = scores.reach * scores.step > _WIDE_SEARCH_S
    deviation = _DEVIATIONS_PER_MAD * heights.abs().median(-1).values * is_wide
    return heights.amax(-1) > (_CHANCE_DEVIATIONS * deviation).clamp(min=_CHANCE_NATS)
