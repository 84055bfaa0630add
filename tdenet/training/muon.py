"""AdamW, with Muon (Jordan et al., 2024) for the weight matrices."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The momentum and the quintic's coefficients are those of Jordan et al.
_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ADAM_RMS = 0.2  # The usual size of an AdamW update, so that one learning rate serves both.


class MuonAdamW(torch.optim.AdamW):
    """Steps `matrices` along their orthogonalised momentum, and `others` by AdamW."""

    def __init__(
        self, matrices: Iterable[Tensor], others: Iterable[Tensor], **options: Any
    ) -> None:
        super().__init__([{"params": list(others)}, {"params": list(matrices)}], **options)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        group = self.param_groups[1]
        with torch.no_grad():
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                # AdamW expects a step count in every state that it loads.
                state = self.state[weight] or {"step": 0, "exp_avg": torch.zeros_like(weight)}
                self.state[weight] = state
                momentum = state["exp_avg"].lerp_(weight.grad, 1 - _MOMENTUM)
                direction = _orthogonalize(weight.grad.lerp(momentum, _MOMENTUM).flatten(1))
                size = group["lr"] * _ADAM_RMS * max(direction.shape) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction.reshape(weight.shape), alpha=size)
                weight.grad = None  # So that AdamW passes it by.
        super().step()
        return loss


def _orthogonalize(matrix: Tensor) -> Tensor:
    """Bring all singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalize(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    with torch.autocast(matrix.device.type, enabled=False):
        matrix = matrix / (matrix.norm() + 1e-7)
        for _ in range(5):
            gram = matrix @ matrix.T
            matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
