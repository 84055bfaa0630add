"""One delay for a recording of any length, in constant memory."""

import math
from typing import NamedTuple

from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.ops.spectra import normalize
from tdenet.pipeline.accumulate import mix_evidence
from tdenet.pipeline.checks import MAX_UNHEARD_SHARE
from tdenet.pipeline.cues import Cues, gather_cues, is_heard
from tdenet.pipeline.delay_model import DelayModel
from tdenet.pipeline.frames import Framer
from tdenet.scores import check_finite
from tdenet.tasks.delay.results import DelayResult

_PIECE_S = 16
_MAX_PIECE_SAMPLES = 1 << 20


class _Sums(NamedTuple):
    cues: Evidence
    evidence: Evidence
    level: float
    """The RMS of the loudest piece so far, which has the weight 1."""


class WholeRecording:
    """Adds up the evidence of a recording's pieces, each in proportion to its amplitude."""

    def __init__(self, model: DelayModel) -> None:
        self._model, search = model, model.search
        piece = min(_PIECE_S * search.rate, _MAX_PIECE_SAMPLES)
        self._piece = round(max(piece, 8 * search.max_delay * search.rate))
        # Looking a second ahead keeps the last piece from being a stub.
        self._framer = Framer(self._piece + round(search.rate), self._piece)
        self._sums = _Sums((), (), 0.0)

    def push(self, block: Tensor) -> None:
        """Take `(2, time)`."""
        windows = self._framer.push(block)
        for window in () if windows is None else windows:
            self._sums = self._with(window[:, : self._piece])

    def result(self) -> DelayResult:
        """The answer for all that has been pushed so far."""
        cue_sums, evidence, _ = self._with(self._framer.rest())
        cues = Cues(cue_sums, self._model.search)
        estimate = self._model.conclude(evidence, cues)
        check_finite(estimate.scores)
        at_limit = bool(estimate.at_limit)
        delay = float(estimate.delay) if cues.heard else None
        warnings = tuple(self._warnings(cues, at_limit))
        return DelayResult(delay, float(estimate.confidence), at_limit, warnings)

    def _with(self, piece: Tensor) -> _Sums:
        pairs, search, earlier = normalize(piece[None]), self._model.search, self._sums
        own = gather_cues(pairs, search)
        # Normalising would let an hour of faint hum outvote a minute of speech.
        levels = ((piece - piece.mean(-1, keepdim=True)) * pairs[0]).mean(-1).abs().tolist()
        level = math.sqrt(math.prod(levels)) * bool(is_heard(pairs))
        loudest = max(level, earlier.level)
        weights = (level / loudest, earlier.level / loudest) if loudest else (1.0, 0.0)
        cue_sums = mix_evidence(own, earlier.cues, weights)
        evidence = self._model.gather(piece[None], pairs, Cues(cue_sums, search))
        return _Sums(cue_sums, mix_evidence(evidence, earlier.evidence, weights), loudest)

    def _warnings(self, cues: Cues, at_limit: bool) -> list[str]:
        if not cues.heard:
            return ["one or both channels are silent, so there is no delay to find"]
        search, warnings = self._model.search, []
        if self._model.identical(cues):
            warnings.append("both channels are identical (mono saved as stereo), so the delay is 0")
        if cues.inverted:
            warnings.append("one channel has inverted polarity; the delay allows for it")
        limit = f"the search limit of ±{1000 * search.max_delay:g} ms"
        if at_limit:
            warnings.append(f"the peak is on {limit}; the true delay may lie beyond it")
        if outside := float(cues.outside()):
            warnings.append(f"a stronger peak lies at {1000 * outside:.1f} ms, past {limit}")
        highest = self._model.estimator.highest_frequency()
        if cues.share_above(highest) > MAX_UNHEARD_SHARE:
            warnings.append(
                f"the sound lies above {highest:g} Hz, where this method is deaf; use gcc-phat"
            )
        return warnings
