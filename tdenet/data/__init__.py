"""Corpora, simulated rooms and augmentation: everything between a folder and a batch."""

RATE = 16_000
"""The sample rate of all training and evaluation scenes, in hertz."""
