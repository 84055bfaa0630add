"""A supervised loss."""

from torch import Tensor
from torch.nn import functional as F

from tdenet.estimators import LearnedEstimator
from tdenet.heads import DelayHead
from tdenet.training import Batch
from tdenet.training.losses import Loss


class SmoothError(Loss, kind="smooth-error"):
    """Huber's loss of the mean delay, in samples."""

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        found = DelayHead("mean")(estimator(batch.clips, estimator.rate)).seconds
        return F.smooth_l1_loss(found * estimator.rate, batch.clip_delays() * estimator.rate)
