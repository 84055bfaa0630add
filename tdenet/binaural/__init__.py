"""Hearing through a head: its responses, rendering with them, and MacDonald's (2005) localizers."""

from tdenet.binaural.head import Head, render_binaural
from tdenet.binaural.localizer import HrtfLocalizer

__all__ = ["Head", "HrtfLocalizer", "render_binaural"]
