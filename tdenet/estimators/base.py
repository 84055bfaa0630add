"""The interface that every estimator, learned or classic, offers to the heads."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError, ModelError
from tdenet.estimators.calibration import Calibration
from tdenet.ops.spectra import normalize
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, DelayScores, Search
from tdenet.settings import Configurable

Evidence = tuple[Tensor, ...]
"""Tensors `(batch, ...)` that can be added up over the pieces of a recording."""


class Estimator(Configurable):
    """Turns pairs of channels into scores over candidate delays.

    A subclass writes `gather` and `score`. The split lets a recording of any length be taken in
    pieces: their evidence is added, and scored once.
    """

    plugin_group = "tdenet.estimators"
    decode: Decode = "median"
    """The decoding that suits these scores best, and for which the confidence is calibrated."""
    exportable = True
    hears_level = False
    """Whether `gather` gets the audio at its own level, in place of normalised."""
    polish = False
    """Whether the delay of a nearly noise-free sound is refined analytically."""
    shrinkage = 1.0
    """How far reverberation shortens a small pair's delays, as a share of what GCC-PHAT's lose."""
    needs_face = False
    """Whether `facing` must say whose delay is wanted."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.calibration = Calibration()
        self.provenance: dict[str, Any] = {}
        """Where the weights came from. It is stored with them."""

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        """Sum up `(batch, 2, time)`, in which each channel has zero mean and unit power."""
        raise NotImplementedError

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        """Scores `(batch, lags)` that cover `search.max_delay`."""
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return self.calibration.slope.device

    @property
    def name(self) -> str:
        """What tables and messages call it."""
        return getattr(self, "kind", type(self).__name__)

    def facing(self, crops: Tensor) -> Self:
        """This estimator, listening for the people in `(1 or batch, 3, 160, 160)` face crops."""
        raise ModelError(
            "this method takes no face; train one that does: tdenet train audio-visual"
        )

    def check_face(self) -> None:
        """Refuse to go on without a face, if one is needed."""
        if self.needs_face:
            raise ModelError("this method gives one person's delay, and needs their face (--face)")

    def level(self, pairs: Tensor) -> Tensor:
        """`pairs` at the level that `gather` expects."""
        return pairs if self.hears_level else normalize(pairs)

    def highest_frequency(self) -> float:
        """The estimator is deaf above this many hertz."""
        return float("inf")

    def forward(
        self, pair: Tensor | np.ndarray, rate: float, max_delay: float = DEFAULT_MAX_DELAY
    ) -> DelayScores:
        """Score `(..., 2, time)`, at any level. Frames of a recording go in the leading axes."""
        pair, search = as_pairs(pair), Search(rate, max_delay)
        pairs = self.level(pair.reshape(-1, 2, pair.shape[-1]))
        scores = self.score(self.gather(pairs, search), search)
        return DelayScores(scores.log_probs.reshape(*pair.shape[:-2], -1), scores.step)


def as_pairs(pair: Tensor | np.ndarray) -> Tensor:
    """`pair` as a float32 tensor `(..., 2, time)`."""
    pair = pair if isinstance(pair, Tensor) else torch.from_numpy(np.array(pair, np.float32))
    if pair.ndim < 2 or pair.shape[-2] != 2 or not pair.numel():
        raise AudioError(f"expected audio of shape (..., 2, time), got {tuple(pair.shape)}")
    return pair.float()
