"""From what is known of an estimate to the probability that it is right."""

import torch
from torch import Tensor, nn

FEATURES = 15
"""The length of the vector that `DelayModel` gives it. Stored models depend on it."""
# About 400 weights, few enough to fit on some thousands of clips. Stored models depend on it too.
_HIDDEN = 24


class Calibration(nn.Module):
    """Corrects the log-odds that the scores give an answer, by a small network of bounded features.

    It starts as no correction at all, and never changes the delay.
    """

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(FEATURES, _HIDDEN)
        self.correction = nn.Linear(_HIDDEN, 1)
        self.slope = nn.Parameter(torch.ones(1))
        self.requires_grad_(False)  # It is fitted after training, and not by it.
        self.reset()

    def reset(self) -> None:
        """Make the confidence the scores' own probability."""
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)
        nn.init.ones_(self.slope)

    def forward(self, features: Tensor) -> Tensor:
        """Calibrated log-odds `(batch,)` from `(batch, FEATURES)`, the raw log-odds first."""
        correction = self.correction(torch.tanh(self.hidden(features)))
        return self.slope * features[:, 0] + correction[:, 0]
