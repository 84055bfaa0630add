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
MAX_SEARCH_SAMPLES = 1 << 19
_CHANCE_NATS, _CHANCE_DEVIATIONS, _WIDE_S = 6.0, 5.0, 0.01
TOLERANCE = 1e-4
"""A delay counts as right when it lies within this many seconds of the truth."""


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
        if self.band and not 0 <= self.band[0] <= min(self.band[1], self.rate / 2) - 100:
            raise TdenetError(
                f"the band {self.band[0]:g} to {self.band[1]:g} Hz must hold at least 100 Hz "
                f"between 0 and half of the rate, {self.rate / 2:g} Hz"
            )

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


def check_finite(scores: DelayScores) -> None:
    """Refuse what only broken weights give. This waits for the device."""
    if scores.log_probs.isnan().any():
        raise ModelError("the method's scores are not finite; its file may be damaged")


def stands_out(scores: DelayScores) -> Tensor:
    """Whether the peak of each of `(..., lags)` is higher than unrelated channels would give."""
    heights = scores.log_probs - scores.log_probs.median(-1, keepdim=True).values
    # In a wide search, nearly all lags show what chance can do.
    deviation = 1.48 * heights.abs().median(-1).values * (scores.reach * scores.step > _WIDE_S)
    return heights.amax(-1) > (_CHANCE_DEVIATIONS * deviation).clamp(min=_CHANCE_NATS)
