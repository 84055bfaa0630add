"""A gradient for an answer that has none of its own, as that of a search or a clamp."""

from torch import Tensor


def with_gradient_of(answer: Tensor, surrogate: Tensor) -> Tensor:
    """The value of `answer`, with the gradient of a smooth `surrogate` that moves as it does."""
    return answer.detach() + (surrogate - surrogate.detach())
