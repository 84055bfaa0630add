"""The four objectives of Chen et al., on steps between the nodes of two channels, in nats."""

import torch
from pydantic import Field
from torch import Tensor

from tdenet.data.batches import Batch
from tdenet.estimators.learned import LearnedEstimator
from tdenet.ops.curves import sample
from tdenet.settings import Settings
from tdenet.training.losses.base import Loss


class _NodeLoss(Loss):
    class Options(Settings):
        nodes: int = Field(default=49, ge=2, le=1024)
        """In each channel."""
        stride: int = Field(default=1, ge=1)
        """The samples between two nodes."""

    def _steps(self, estimator: LearnedEstimator, first: Tensor, second: Tensor) -> Tensor:
        """`log A` of equation 2, `(clips, nodes, nodes)`, between channels `(..., time)`."""
        pairs = estimator.level(torch.stack([first, second], dim=-2).flatten(0, -3))
        return estimator.transitions(pairs, self.options.nodes, self.options.stride)

    def _matching_loss(self, steps: Tensor, samples: Tensor) -> Tensor:
        """`−log A(t, t + samples)`, averaged over the nodes whose partner is among the nodes."""
        nodes = torch.arange(steps.shape[-1], device=steps.device)
        partners = nodes + samples.flatten()[:, None] / self.options.stride
        exists = (partners > -1e-3) & (partners < len(nodes) - 1 + 1e-3)
        return -(sample(steps, partners[..., None])[..., 0] * exists).sum() / exists.sum()


class PaperWalk(_NodeLoss, kind="paper-walk"):
    """Equation 3: from channel 0 to channel 1 and back, within one moment.

    The walk returns to a copy of channel 0 without noise or a second source (appendix A.5), and
    with `data.dry_clean_view`, without added reverberation.
    """

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        views = torch.stack([*batch.clips.unbind(-2), batch.clean[..., 0, :]]).flatten(1, -2)
        views = estimator.level(views)
        log_a12, log_a21 = estimator.round_trip(views, self.options.nodes, self.options.stride)
        return -(log_a12 + log_a21.mT).logsumexp(-1).mean()  # The diagonal of log(A₁₂ A₂₁).


class ZeroNCE(_NodeLoss, kind="zeronce"):
    """Equation 4: each node matches the one at the same time in the other channel."""

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        steps = self._steps(estimator, *batch.clips.unbind(-2))
        return self._matching_loss(steps, batch.signs * batch.shifts * estimator.rate)


class GuidedNCE(ZeroNCE, kind="guided-nce"):
    """Equation 6: each node of a mixture matches the one at the shift of the face's owner."""

    needs_face = True


class MonoCLR(_NodeLoss, kind="monoclr"):
    """Equation 5: each node of a clean mono clip matches itself in a shifted, corrupted copy.

    It expects `data.pairs: views`, which keeps added reverberation off the clean view.
    """

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        swapped = batch.signs[..., None] < 0
        plain = torch.where(swapped, batch.clean[..., 1, :], batch.clean[..., 0, :])
        changed = torch.where(swapped, batch.clips[..., 0, :], batch.clips[..., 1, :])
        steps = self._steps(estimator, plain, changed)
        return self._matching_loss(steps, batch.shifts * estimator.rate)
