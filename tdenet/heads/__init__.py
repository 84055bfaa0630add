"""Heads turn delay scores into geometry. None of them knows which estimator fed it."""

from tdenet.heads.delay import DelayHead
from tdenet.heads.tracker import Tracker

__all__ = ["DelayHead", "Tracker"]
