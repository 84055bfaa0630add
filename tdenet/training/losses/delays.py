"""Objectives on each clip's distribution over delays, in nats."""

import math
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from tdenet.data.batches import Batch
from tdenet.errors import RecipeError
from tdenet.estimators.gcc import gcc_evidence, gcc_logits
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import histogram, sample
from tdenet.ops.spectra import full_precision, normalize
from tdenet.scores import DelayScores, Search
from tdenet.settings import Settings
from tdenet.training.losses.base import Loss

_MOMENTS_PER_ANCHOR = 2  # The moments share their errors, so together they count as this many.
_ANCHOR_ERRORS = 0.02  # The share of scenes in which the moments may overrule their anchor.


class _DelayLoss(Loss):
    """A loss on each clip's distribution over delays."""

    class Options(Settings):
        max_delay_ms: float = Field(default=2.0, gt=0)
        """The search, on each side of zero."""
        blur_ms: float = Field(default=0.015, gt=0, le=1)
        """Precision beyond this earns little, so easy clips do not drown out hard ones."""
        outliers: float = Field(default=1e-4, gt=0, lt=1)
        """The share of clips that may show something else, such as a source that has moved."""
        distance: float = Field(default=0.0, ge=0)
        """Nats for each millisecond of CRPS, which makes a far miss cost more than a near one."""

    def check(self, estimator: LearnedEstimator) -> None:
        limit = 1000 * estimator.reach / (estimator.rate * estimator.oversample)
        if self.options.max_delay_ms > limit:
            raise RecipeError(f"loss.max_delay_ms is past the network's own range of {limit:g}")
        if estimator.decode == "mode":
            raise RecipeError(f"the {self.kind} loss needs model.readout=correlation")

    def _scores(self, estimator: LearnedEstimator, batch: Batch) -> DelayScores:
        """Blurred scores `(scenes, moments, lags)`."""
        scores: DelayScores = estimator(
            batch.clips, estimator.rate, self.options.max_delay_ms / 1e3
        )
        return self._soften(scores, self.options.outliers)

    def _crps(self, probs: Tensor, target: Tensor, step: float) -> Tensor:
        gap = probs.cumsum(-1) - target.cumsum(-1)
        return self.options.distance * 1000 * step * gap.square().sum(-1)

    def _soften(self, scores: DelayScores, outliers: float) -> DelayScores:
        probs = _blur(scores.log_probs.exp(), self.options.blur_ms / 1e3 / scores.step)
        return DelayScores((probs + outliers / probs.shape[-1]).log(), scores.step)


class MomentWalk(_DelayLoss, kind="moment-walk"):
    """A walk through several moments of one source at one place: `−log Σ_τ Π_m p_m(τ)`.

    With two moments, it goes from left to right in the first and back in the second, and must
    return. Reflections and noise differ between moments, and the direct path does not. Each
    further moment must also agree, which makes the others a better teacher. Each clip's known
    shift and channel swap are undone first; they rule out a constant answer.

    Agreement alone also rewards pulling every answer towards the middle of the reverberation,
    which is as steady as the direct path. With `anchor`, the walk takes one more step that cannot
    learn this: through GCC-PHAT on the whole uncorrupted scene.
    """

    class Options(_DelayLoss.Options):
        moments: int = Field(default=2, ge=2)
        """The moments in one walk. A scene with more of them gives several walks."""
        anchor: bool = False
        """Add a step through GCC-PHAT on the whole uncorrupted scene."""
        known_delays: bool = False
        """With `anchor`, a scene in a simulated room takes its true delay as the anchor. Those are
        labels, which keep a model that was trained on them from learning GCC-PHAT's bias."""

    min_moments = 2

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        scores = self._scores(estimator, batch)
        # Where each delay of the scene lies in each clip, after its shift and swap, in steps.
        in_clip = batch.signs[..., None] * (scores.lags + batch.shifts[..., None]) / scores.step
        log_probs = sample(scores.log_probs, in_clip + scores.reach)
        log_outlier = math.log(self.options.outliers / in_clip.shape[-1])
        log_probs = log_probs.masked_fill(in_clip.abs() > scores.reach + 0.5, log_outlier)
        moments = min(self.options.moments, log_probs.shape[1])
        walks = log_probs.unfold(1, moments, moments).mT  # (scenes, walks, moments, lags)
        if self.options.anchor:
            anchor = self._anchor(estimator, batch.scenes, scores)
            if self.options.known_delays:
                anchor = _with_true_delays(anchor, batch.delays / scores.step)
            returns = anchor[:, None] + _MOMENTS_PER_ANCHOR * walks.mean(2)
            loss = -returns.logsumexp(-1).mean() / _MOMENTS_PER_ANCHOR
        else:
            returns = walks.sum(2)
            loss = -returns.logsumexp(-1).mean() / (moments - 1)
        consensus = returns.detach().softmax(-1)[:, :, None]
        return loss + self._crps(walks.exp(), consensus, scores.step).mean()

    @torch.no_grad()
    def _anchor(self, estimator: LearnedEstimator, scenes: Tensor, like: DelayScores) -> Tensor:
        search = Search(estimator.rate, self.options.max_delay_ms / 1e3)
        evidence = gcc_evidence(normalize(scenes), search, overlap=2)
        logits = gcc_logits(evidence, "phat", like.reach, estimator.oversample)
        return self._soften(DelayScores.from_logits(logits, like.step), _ANCHOR_ERRORS).log_probs


class Supervised(_DelayLoss, kind="supervised"):
    """Cross-entropy on the simulator's true delay."""

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        scores = self._scores(estimator, batch)
        truth = _labels(batch)[..., None] / scores.step
        inside = truth[..., 0].abs() <= scores.reach
        target = histogram(truth + scores.reach, scores.log_probs.shape[-1])
        losses = -(target * scores.log_probs).sum(-1)
        losses = losses + self._crps(scores.log_probs.exp(), target, scores.step)
        return (losses * inside).sum() / inside.sum().clamp(min=1)


class Regression(Loss, kind="regression"):
    """The squared or absolute error of the mean delay, in samples, against the simulator's."""

    class Options(Settings):
        power: Literal[1, 2] = 2
        """1 for the absolute error, or 2 for the squared one."""

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        limit = estimator.reach / (estimator.rate * estimator.oversample)
        scores: DelayScores = estimator(batch.clips, estimator.rate, limit)
        mean_delays = (scores.log_probs.exp() * scores.lags).sum(-1)
        errors = mean_delays - _labels(batch).clamp(-limit, limit)
        return (errors * estimator.rate).abs().pow(self.options.power).mean()


def _with_true_delays(log_probs: Tensor, delays: Tensor) -> Tensor:
    """`(scenes, lags)`, sure of `delays` `(scenes,)`, in steps, unless NaN or past the search."""
    reach = log_probs.shape[-1] // 2
    truth = histogram(delays.nan_to_num()[:, None] + reach, log_probs.shape[-1])
    return torch.where(delays.abs()[:, None] <= reach, (truth + 1e-30).log(), log_probs)


def _labels(batch: Batch) -> Tensor:
    if batch.delays.isnan().any():
        raise RecipeError(
            "a supervised loss needs mono audio in rooms: stereo has no known delay; "
            "data.downmix=true mixes it down"
        )
    return batch.clip_delays()


@full_precision
def _blur(probs: Tensor, deviation: float) -> Tensor:
    radius = math.ceil(3 * deviation)
    offsets = torch.arange(-radius, radius + 1, device=probs.device)
    kernel = (-0.5 * (offsets / deviation) ** 2).softmax(0)
    rows = probs.reshape(1, -1, probs.shape[-1])
    kernels = kernel.expand(rows.shape[1], 1, -1)
    return F.conv1d(rows, kernels, padding=radius, groups=rows.shape[1]).view_as(probs)
