"""The separate-then-estimate baseline of Chen et al.'s table 4, with a separator of your own."""

import copy
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from tdenet.errors import ModelError
from tdenet.estimators.base import Estimator, Evidence
from tdenet.scores import DelayScores, Search

Separator = Callable[[Tensor, float, Tensor], Tensor]
"""From pairs `(batch, 2, time)`, their rate and face crops `(batch, 3, 160, 160)` with values of 0
to 255, to those people's voices `(batch, 2, time)`. It must not shift a channel in time."""


class Separated(Estimator):
    """Runs `estimator` on the voice that `separator` takes out of the mixture."""

    exportable = False
    hears_level = needs_face = True

    def __init__(self, separator: Separator, estimator: Estimator) -> None:
        super().__init__()
        self.separator, self.estimator = separator, estimator
        self.decode, self.calibration = estimator.decode, estimator.calibration
        self._crops: Tensor | None = None

    @property
    def name(self) -> str:
        return f"separated + {self.estimator.name}"

    def config(self) -> dict[str, Any]:
        raise ModelError(
            "a Separated cannot be stored, since its separator is code; store its estimator"
        )

    def highest_frequency(self) -> float:
        return self.estimator.highest_frequency()

    def facing(self, crops: Tensor) -> Self:
        guided = copy.copy(self)
        guided._crops, guided.needs_face = crops, False
        return guided

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        self.check_face()
        assert self._crops is not None
        crops = self._crops.to(pairs.device).expand(len(pairs), -1, -1, -1)
        voices = self.separator(pairs, search.rate, crops)
        if voices.shape != pairs.shape:
            raise ModelError(f"the separator gave {tuple(voices.shape)}, not {tuple(pairs.shape)}")
        return self.estimator.gather(self.estimator.level(voices), search)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        return self.estimator.score(evidence, search)
