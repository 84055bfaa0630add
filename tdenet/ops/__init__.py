"""Stateless, batched, differentiable torch functions on `(..., channels, time)` waveforms."""

from tdenet.ops.correlation import gcc, peak_delay
from tdenet.ops.filters import fractional_delay, resample

__all__ = ["fractional_delay", "gcc", "peak_delay", "resample"]
