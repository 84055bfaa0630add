"""Validated settings that say how to draw a random number."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field, FiniteFloat


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("a range is [low, high]")
    return bounds


_Positive = Annotated[FiniteFloat, Field(gt=0)]

Range = Annotated[tuple[_Positive, _Positive], AfterValidator(_ordered)]
SignedRange = Annotated[tuple[FiniteFloat, FiniteFloat], AfterValidator(_ordered)]
Share = Annotated[float, Field(ge=0, le=1)]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
