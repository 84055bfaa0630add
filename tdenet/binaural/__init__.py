"""Head-related transfer functions (HRTFs), rendering with them, and MacDonald's localizers."""

from tdenet.binaural.hrtf import HrtfSet, render_binaural
from tdenet.binaural.localizer import HrtfLocalizer

Head = HrtfSet
"""The earlier name of `HrtfSet`."""

__all__ = ["Head", "HrtfLocalizer", "HrtfSet", "render_binaural"]
