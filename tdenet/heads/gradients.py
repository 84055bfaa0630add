"""A gradient for the answer of a search, which has none of its own."""

from torch import Tensor


def with_gradient_of(answer: Tensor, surrogate: Tensor) -> Tensor:
    """The value of `answer`, with the gradient of a smooth `surrogate` that moves as it does."""
    return answer.detach() + (surrogate - surrogate.detach())
