"""StereoCRW (Chen et al., 2022): the delay at which two channels' learned embeddings match."""

from typing import Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from tdenet.errors import ModelError
from tdenet.estimators.base import Evidence
from tdenet.estimators.encoders import Encoder
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import histogram, upsample
from tdenet.settings import Settings


class StereoCRW(LearnedEstimator, kind="stereocrw"):
    """Scores a delay by equation 1, or by the votes of the nodes as in the paper's section 3.3."""

    class Options(Settings):
        encoder: dict[str, Any] = Field(default={"kind": "spectral"})
        temperature: float = Field(default=0.05, gt=0)
        readout: Literal["correlation", "votes"] = "correlation"
        votes: int = Field(default=128, ge=1, le=4096)
        """The nodes in each channel at inference. A search needs at least as many as its lags."""
        oversample: Literal[8, 16, 32] = 8
        """The steps a sample of the scores. The mode averages three, so 32 is the authors' cluster
        of ±0.05 samples."""
        max_sharpening: float = Field(default=4.0, ge=1)
        """Scores sharpen with the root of a clip's length, up to this factor. Length averages out
        noise, but neither reflections nor a second source."""

    reference_length = 1152
    """The samples of a clip whose similarities the temperature alone turns into probabilities."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.reach = self.reach // self.oversample * self.options.oversample
        self.oversample = self.options.oversample
        self.encoder = Encoder.build(self.options.encoder)
        if self.encoder.needs_face != self.needs_face:
            raise ModelError(f"the {self.encoder.kind} encoder does not fit a {self.kind} model")
        self.exportable = self.encoder.exportable
        self._votes = self.options.readout == "votes"
        self.hears_level, self.polish = self.encoder.hears_level, not self._votes
        self.decode = "mode" if self._votes else "median"

    def config(self) -> dict[str, Any]:
        return super().config() | {"encoder": self.encoder.config()}

    def transitions(self, pairs: Tensor, nodes: int, stride: int) -> Tensor:
        return self._step_between(*self._encode(pairs, nodes, stride), nodes, stride)

    def round_trip(self, views: Tensor, nodes: int, stride: int) -> tuple[Tensor, Tensor]:
        start, middle, end = self._features(views, nodes, stride).chunk(3)
        there = self._step_between(start, middle, nodes, stride)
        return there, self._step_between(middle, end, nodes, stride)

    def _step_between(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        affinity = self.encoder.affinity(first, second, nodes, stride)
        return (affinity.float() / self.options.temperature).log_softmax(-1)  # Equation 2.

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        factor = self.oversample // self.encoder.oversample
        own_reach = -(-reach // factor) + (not self._votes)  # Interpolation needs one more point.
        nodes = max(self.options.votes, 2 * own_reach + 1)
        similarity = self.encoder.similarity(*self._encode(pairs, nodes, 1), own_reach).float()
        logits = similarity / self.options.temperature
        if self._votes:
            lags = torch.arange(-own_reach, own_reach + 1, device=pairs.device) * factor
            return (histogram((logits.softmax(-1) * lags).sum(-1) + reach, 2 * reach + 1),)
        curve = upsample(logits.mean(1), factor).narrow(-1, -reach % factor, 2 * reach + 1)
        length = pairs.new_ones(pairs.shape[0], 1) * pairs.shape[-1] / self.reference_length
        return curve * length, length

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        if self._votes:
            return evidence[0].clamp(min=1e-30).log()
        total, length = evidence
        # Chance similarity shrinks with the root of the length, so the same value proves more.
        return total / length * length.sqrt().clamp(max=self.options.max_sharpening)

    def _encode(self, pairs: Tensor, nodes: int, stride: int) -> tuple[Tensor, Tensor]:
        features = self._features(pairs, nodes, stride).unflatten(0, (-1, 2))
        return features[:, 0], features[:, 1]

    def _features(self, pairs: Tensor, nodes: int, stride: int) -> Tensor:
        return self.encoder(pairs.flatten(0, 1), nodes, stride)
