"""The methods of a comparison, loaded and named."""

from collections.abc import Sequence

import torch

from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import BASELINE_METHOD, DEFAULT_METHOD, Method, load_estimator

DEFAULT_METHODS: tuple[str, ...] = (DEFAULT_METHOD, "gcc-phat", BASELINE_METHOD)


def load_methods(
    methods: Sequence[Method], device: torch.device | str | None
) -> dict[str, Estimator]:
    """The estimators by name, in order."""
    if not methods or isinstance(methods, str):
        raise TdenetError("give a list of at least one method")
    estimators: dict[str, Estimator] = {}
    for number, method in enumerate(methods, 1):
        name = method.name if isinstance(method, Estimator) else str(method)
        unique_name = f"{name} {number}" if name in estimators else name
        estimators[unique_name] = load_estimator(method).to(device)
    return estimators
