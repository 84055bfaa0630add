"""What a training objective is."""

from torch import Tensor

from tdenet.data.batches import Batch
from tdenet.estimators.learned import LearnedEstimator
from tdenet.settings import Configurable


class Loss(Configurable):
    """A subclass names its `kind`, and a recipe picks it by that name.

    `forward` maps an estimator and a batch to a scalar.
    """

    plugin_group = "tdenet.losses"
    min_moments = 1
    needs_face = False
    needs_meetings = False

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        raise NotImplementedError

    def check(self, estimator: LearnedEstimator) -> None:
        """Refuse an estimator that this loss cannot train."""
