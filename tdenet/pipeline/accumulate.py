"""Step 5: adding up the evidence of a recording of any length, in constant memory."""

from typing import NamedTuple

from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.scores import Search

# Checks that would be too slow for a whole recording get an excerpt of this length, which starts at
# a multiple of this part of it. It holds a sentence, and a longer one would slow short files.
_EXCERPT_S, _EXCERPT_HOPS = 4.0, 8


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


class PieceSum(NamedTuple):
    """All that is kept of some pieces of a recording."""

    scored: EvidenceSum = EvidenceSum()
    """The scorer's evidence."""
    spectra: EvidenceSum = EvidenceSum()
    """The sums from which `PairStatistics` are made."""
    excerpt: Tensor | None = None
    """`(channels, time)`: the loudest seconds of the loudest piece."""

    def plus(self, other: "PieceSum") -> "PieceSum":
        """The sum of the pieces of both."""
        if other.excerpt is None or self.excerpt is None:
            return other if self.excerpt is None else self
        louder = other if other.spectra.loudest > self.spectra.loudest else self
        return PieceSum(
            self.scored.plus(*other.scored), self.spectra.plus(*other.spectra), louder.excerpt
        )


def loudest_excerpt(piece: Tensor, search: Search) -> Tensor:
    """A copy of the loudest seconds of `(channels, time)`."""
    length = max(round(_EXCERPT_S * search.rate), search.min_frame_length)
    if piece.shape[-1] <= length:
        return piece
    # Differences weigh the treble, so that rumble does not choose.
    activity = piece.diff().abs().sum(0)
    hop = length // _EXCERPT_HOPS
    start = hop * int(activity.unfold(0, length, hop).sum(-1).argmax())
    return piece[:, start : start + length].clone()
