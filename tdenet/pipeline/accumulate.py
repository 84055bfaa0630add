"""Adding up what a recording of any length says, in constant memory."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.pipeline.checks import amplitudes
from tdenet.pipeline.recording import Recording, cut_pieces

MIN_DURATION = 0.008
_PIECE_S, _MAX_PIECE_SAMPLES = 8, 1 << 22


def piece_length(rate: float, channels: int, max_delay: float) -> int:
    """How many samples of a recording are taken at once."""
    return round(max(min(_PIECE_S * rate, _MAX_PIECE_SAMPLES / channels), 8 * max_delay * rate))


class Total:
    """The evidence of a recording's pieces, each in proportion to its amplitude."""

    def __init__(self, gather: Callable[[Tensor], Evidence]) -> None:
        self._gather, self._loudest = gather, 0.0
        self.evidence: Evidence = ()
        self.heard = torch.zeros(1, 1, dtype=torch.bool)
        """`(1, channels)`: whether each has held any sound."""

    def add(self, piece: Tensor) -> None:
        """Take `(channels, time)`."""
        levels = amplitudes(piece)
        self.heard = self.heard.to(piece.device) | (levels > 0)
        if (levels > 0).sum() < 2:
            return
        level = float(levels[levels > 0].median())
        loudest = max(level, self._loudest)
        weights = level / loudest, self._loudest / loudest
        self.evidence = mix_evidence(self._gather(piece[None]), self.evidence, weights)
        self._loudest = loudest

    def warnings(self) -> list[str]:
        if not self.evidence:
            return ["fewer than two channels hold sound, so there is nothing to find"]
        silent = (~self.heard[0]).nonzero().flatten().tolist()
        return [f"channel {channel} is silent, and is left out" for channel in silent]


def checked_pieces(recording: Recording, max_delay: float) -> Iterator[Tensor]:
    """The pieces of `recording`, which must be long enough to hold a delay."""
    length = piece_length(recording.rate, recording.channels, max_delay)
    for piece in cut_pieces(recording.blocks, length):
        if (seconds := piece.shape[-1] / recording.rate) < MIN_DURATION:
            raise recording.error(
                f"is too short: {1000 * seconds:.1f} ms, of at least {1000 * MIN_DURATION:g} ms"
            )
        yield piece


def mix_evidence(new: Evidence, old: Evidence, weights: tuple[float, float]) -> Evidence:
    """Their weighted sum. With no weight on `old`, which may then be empty, it is `new`."""
    if not weights[1]:
        return new
    return tuple(weights[0] * a + weights[1] * b for a, b in zip(new, old, strict=True))
