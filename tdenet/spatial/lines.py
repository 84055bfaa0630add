"""Changing a gain or a delay without a click."""

import functools

import numpy as np
import torch

from tdenet.ops.curves import sample_cubic

_GLIDE = 0.05  # A delay that changes faster than this share of the time jumps.


@functools.cache
def fade_in(length: int) -> np.ndarray:
    """From 0 to 1, with no corner at either end."""
    return np.sin(np.pi / 2 * (np.arange(length, dtype=np.float32) + 1) / length) ** 2


def crossfade(old: np.ndarray, new: np.ndarray, length: int) -> np.ndarray:
    """From `old` to `new`, which broadcast to `(..., length)`."""
    return old + (new - old) * fade_in(length)


class DelayLine:
    """Delays blocks of one channel by up to `most` samples."""

    def __init__(self, most: float) -> None:
        self._past = np.zeros(int(most) + 4 if most else 0, np.float32)
        self._delay: float | None = None

    def __call__(self, block: np.ndarray, delay: float) -> np.ndarray:
        """A slow change bends the pitch, as motion does. A fast one fades from old to new."""
        if not len(self._past):
            return block
        old, length = delay if self._delay is None else self._delay, len(block)
        samples, now = np.concatenate([self._past, block]), np.arange(length) + len(self._past)
        self._past, self._delay = samples[length:], delay

        def read(delays: np.ndarray | float) -> np.ndarray:
            return (
                sample_cubic(torch.from_numpy(samples), torch.from_numpy(now - delays))
                .float()
                .numpy()
            )

        if abs(delay - old) <= _GLIDE * length:
            return read(np.linspace(old, delay, length + 1)[1:])
        return crossfade(read(old), read(delay), length)
