"""Training objectives."""

from tdenet.training.losses.activity import ActivityLoss
from tdenet.training.losses.base import Loss
from tdenet.training.losses.delays import MomentWalk, Regression, Supervised
from tdenet.training.losses.nodes import GuidedNCE, MonoCLR, PaperWalk, ZeroNCE

__all__ = [
    "ActivityLoss",
    "GuidedNCE",
    "Loss",
    "MomentWalk",
    "MonoCLR",
    "PaperWalk",
    "Regression",
    "Supervised",
    "ZeroNCE",
]
