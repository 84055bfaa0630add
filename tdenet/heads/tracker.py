"""Following one source over time."""

import math

from torch import Tensor

from tdenet.heads.delay import DelayHead
from tdenet.ops.curves import mass_within, moving_sum
from tdenet.scores import TOLERANCE, DelayScores

_SPEED = 6e-4  # Seconds of delay a second: someone who walks past a 20 cm pair at 1 m.
_JUMPS_PER_SECOND = 0.1
_MIN_CONFIDENCE = 0.35
_MAX_TRUST = 0.99


class Tracker:
    """A Bayes filter over the delay, for frames `hop` seconds apart. It uses only the past.

    Between frames the delay drifts, or now and then jumps. A frame counts as far as its confidence
    says; one with too little is a pause, through which the answer holds while its confidence fades.
    """

    def __init__(self, hop: float) -> None:
        self._hop = hop
        self._head = DelayHead("median")
        self._belief: Tensor | None = None
        self._delay = 0.0

    def update(self, scores: DelayScores, confidence: float) -> tuple[float, float] | None:
        """Take one frame's scores `(lags,)`; return a delay and its confidence once locked on."""
        belief = None if self._belief is None else self._predict(self._belief, scores.step)
        if confidence >= _MIN_CONFIDENCE:
            trust = min(confidence, _MAX_TRUST)
            likelihood = trust * scores.log_probs.exp() + (1 - trust) / len(scores.log_probs)
            belief = likelihood if belief is None else belief * likelihood
            belief = belief / belief.sum()
            self._delay = float(self._head(DelayScores.from_counts(belief, scores.step)).seconds)
        if belief is None:
            return None
        self._belief = belief
        position = belief.new_tensor([self._delay / scores.step + scores.reach])
        return self._delay, float(
            mass_within(belief, position, TOLERANCE / scores.step).clamp(0, 1)
        )

    def _predict(self, belief: Tensor, step: float) -> Tensor:
        radius = min(math.ceil(_SPEED * self._hop / step), len(belief))
        spread = belief.cpu().double()  # Running sums need the digits, and not every GPU has them.
        for _ in range(3):  # Three boxes are close to a Gaussian whose deviation is their radius.
            spread = moving_sum(spread, radius).clamp(min=0)
        stay = math.exp(-_JUMPS_PER_SECOND * self._hop)
        return (stay * spread / spread.sum() + (1 - stay) / len(spread)).float().to(belief.device)
