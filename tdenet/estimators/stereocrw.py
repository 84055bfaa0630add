"""StereoCRW (Chen et al., 2022): the delay at which two channels' learned embeddings match."""

from typing import Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from tdenet.errors import ModelError
from tdenet.estimators.base import Evidence
from tdenet.estimators.encoders import Encoder
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import histogram, moving_max, upsample
from tdenet.ops.spectra import lag_curve, stft
from tdenet.settings import Settings

_MAX_SHARPENING = 4.0  # That of 16 reference lengths. Past it, a room's bias outweighs chance.
# `prefer_loudest` adds the plain correlation to the similarity, times 20 × (best similarity)⁴.
# So it decides between two dry sources, where the best is about 0.55, and hardly counts in a room,
# where that is 0.3 and the plain correlation is biased. Chosen on simulated training speakers: more
# weight or a lower power raises the error in rooms, and less lets the quieter source win.
_LOUDNESS_WEIGHT, _LOUDNESS_POWER = 20, 4
# Its peaks are flattened this far, so that it chooses a source and does not move that one's delay.
_LOUDNESS_RADIUS_S = 2.5e-4
_LOUDNESS_FRAME, _LOUDNESS_HOP = 384, 128  # Those of the spectral encoder.


class StereoCRW(LearnedEstimator, kind="stereocrw"):
    """Scores a delay by equation 1, or by the votes of the nodes as in the paper's section 3.3."""

    class Options(Settings):
        encoder: dict[str, Any] = Field(default={"kind": "spectral"})
        """Its `kind`, and that kind's keys."""
        temperature: float = Field(default=0.05, gt=0)
        """Divides the similarities before the softmax, as in equation 2."""
        readout: Literal["correlation", "votes"] = "correlation"
        """`correlation` for equation 1, or the paper's `votes`."""
        votes: int = Field(default=128, ge=1, le=4096)
        """The nodes in each channel at inference. A search needs at least as many as its lags."""
        oversample: Literal[8, 16, 32] = 8
        """The steps a sample of the scores. The mode averages three, so 32 is the authors' cluster
        of ±0.05 samples."""
        prefer_loudest: bool = False
        """Of two clear matches, choose the louder source. Embeddings favour onsets, and so the
        source that has more of them. This is outside equation 1, and off in training mode."""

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
        if self.training or not self.options.prefer_loudest:
            return curve * length, length
        return curve * length, length, self._plain_correlation(pairs, reach) * length

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        if self._votes:
            return evidence[0].clamp(min=1e-30).log()
        total, length, *plain_total = evidence
        logits = total / length
        if plain_total:
            logits = logits + self._loudness_logits(logits, plain_total[0] / length)
        # Chance similarity shrinks with the root of the length, so the same value proves more.
        return logits * length.sqrt().clamp(max=_MAX_SHARPENING)

    def _plain_correlation(self, pairs: Tensor, reach: int) -> Tensor:
        """The unweighted correlation coefficient `(batch, 2 * reach + 1)`."""
        spectra = stft(pairs, _LOUDNESS_FRAME, _LOUDNESS_HOP)
        energy = spectra.power().sum((-2, -1), keepdim=True).clamp(min=1e-20)
        cross = spectra.scaled(energy.rsqrt()).cross().map(lambda part: part.sum(-2))
        return lag_curve(cross, reach, self.oversample)

    def _loudness_logits(self, logits: Tensor, correlation: Tensor) -> Tensor:
        temperature = self.options.temperature
        best_similarity = (logits.amax(-1, keepdim=True) * temperature).clamp(min=0)
        weight = _LOUDNESS_WEIGHT * best_similarity**_LOUDNESS_POWER
        radius = round(_LOUDNESS_RADIUS_S * self.rate * self.oversample)
        return weight * moving_max(correlation, radius) / temperature

    def _encode(self, pairs: Tensor, nodes: int, stride: int) -> tuple[Tensor, Tensor]:
        features = self._features(pairs, nodes, stride).unflatten(0, (-1, 2))
        return features[:, 0], features[:, 1]

    def _features(self, pairs: Tensor, nodes: int, stride: int) -> Tensor:
        return self.encoder(pairs.flatten(0, 1), nodes, stride)
