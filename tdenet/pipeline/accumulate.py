"""Step 5: adding up the evidence of a recording of any length, in constant memory."""

from typing import NamedTuple

from tdenet.estimators.base import Evidence


class EvidenceSum(NamedTuple):
    """The evidence of a recording's clips, each in proportion to its level.

    Estimators see normalised audio, so a plain sum would let an hour of faint hum outvote a minute
    of speech. A sum never changes, so a stream can be asked for an answer and then go on.
    """

    evidence: Evidence = ()
    loudest: float = 0.0
    """The highest level so far, which has the weight 1."""

    def plus(self, evidence: Evidence, level: float) -> "EvidenceSum":
        """The sum with one more clip. Silence, whose level is 0, stands only until sound comes."""
        if not self.loudest:
            return EvidenceSum(evidence, level)
        if not level:
            return self
        loudest = max(level, self.loudest)
        new_weight, old_weight = level / loudest, self.loudest / loudest
        parts = zip(evidence, self.evidence, strict=True)
        return EvidenceSum(
            tuple(new_weight * new + old_weight * old for new, old in parts), loudest
        )
