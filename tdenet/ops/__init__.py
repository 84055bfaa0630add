"""Stateless, batched torch functions on `(..., channels, time)` waveforms, and on points."""

from tdenet.ops.correlation import gcc, peak_delay
from tdenet.ops.filters import fractional_delay, resample
from tdenet.ops.lapped import mclt
from tdenet.ops.layout import mds, procrustes

__all__ = ["fractional_delay", "gcc", "mclt", "mds", "peak_delay", "procrustes", "resample"]
