"""Heads turn delay scores into geometry. None of them knows which estimator fed it."""

from tdenet.heads.delay import DelayHead
from tdenet.heads.direction import DirectionHead
from tdenet.heads.extremes import ExtremesHead
from tdenet.heads.layout import fit_layout
from tdenet.heads.position import PositionHead
from tdenet.heads.tracker import Tracker

__all__ = ["DelayHead", "DirectionHead", "ExtremesHead", "PositionHead", "Tracker", "fit_layout"]
