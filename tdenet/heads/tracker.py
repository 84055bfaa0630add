"""Following one source over time."""

import math

from torch import Tensor

from tdenet.heads.delay import DelayHead
from tdenet.ops.curves import mass_within, moving_sum
from tdenet.scores import TOLERANCE, DelayScores

# Seconds of delay a second: someone who walks past a 20 cm pair at 1 m.
_DRIFT_RATE = 6e-4
# Another source takes over about every ten seconds. More follows a new talker sooner, and a single
# wrong frame too.
_JUMPS_PER_SECOND = 0.1
# A frame with less confidence is a pause. Lower lets noise move the track; higher loses it in
# reverberation, where few frames are sure.
_MIN_CONFIDENCE = 0.35
# Even a sure frame may be wrong, and must not rule out every other delay.
_MAX_CONFIDENCE = 0.99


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
            inlier_share = min(confidence, _MAX_CONFIDENCE)
            outlier_density = (1 - inlier_share) / len(scores.log_probs)
            likelihood = inlier_share * scores.log_probs.exp() + outlier_density
            belief = likelihood if belief is None else belief * likelihood
            belief = belief / belief.sum()
            self._delay = float(self._head(DelayScores.from_counts(belief, scores.step)).seconds)
        if belief is None:
            return None
        self._belief = belief
        position = belief.new_tensor([self._delay / scores.step + scores.reach])
        mass = mass_within(belief, position, TOLERANCE / scores.step)
        return self._delay, float(mass.clamp(0, 1))

    def _predict(self, belief: Tensor, step: float) -> Tensor:
        radius = min(math.ceil(_DRIFT_RATE * self._hop / step), len(belief))
        spread = belief.cpu().double()  # Running sums need the digits, and not every GPU has them.
        for _ in range(3):  # Three boxes are close to a Gaussian whose deviation is their radius.
            spread = moving_sum(spread, radius).clamp(min=0)
        no_jump = math.exp(-_JUMPS_PER_SECOND * self._hop)
        predicted = no_jump * spread / spread.sum() + (1 - no_jump) / len(spread)
        return predicted.float().to(belief.device)
