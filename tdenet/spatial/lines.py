"""Changing a gain or a delay without a click."""

import functools

import numpy as np
import torch

from tdenet.ops.curves import sample_cubic

# A delay that changes by up to this share of the time glides: a source at 17 m/s, whose pitch bends
# by under a semitone. A faster change would be heard as a chirp, and is crossfaded.
_MAX_GLIDE = 0.05
# The cubic interpolation reads this many samples.
_INTERPOLATION_TAPS = 4


@functools.cache
def fade_in(length: int) -> np.ndarray:
    """From 0 to 1, with no corner at either end."""
    return np.sin(np.pi / 2 * (np.arange(length, dtype=np.float32) + 1) / length) ** 2


def crossfade(old: np.ndarray, new: np.ndarray, length: int) -> np.ndarray:
    """From `old` to `new`, which broadcast to `(..., length)`."""
    return old + (new - old) * fade_in(length)


class DelayLine:
    """Delays blocks of one channel by up to `max_delay` samples."""

    def __init__(self, max_delay: float) -> None:
        self._past = np.zeros(int(max_delay) + _INTERPOLATION_TAPS if max_delay else 0, np.float32)
        self._delay: float | None = None

    def __call__(self, block: np.ndarray, delay: float) -> np.ndarray:
        """A slow change bends the pitch, as motion does. A fast one fades from old to new."""
        if not len(self._past):
            return block
        old = delay if self._delay is None else self._delay
        length = len(block)
        samples = np.concatenate([self._past, block])
        now = np.arange(length) + len(self._past)
        self._past, self._delay = samples[length:], delay

        def read(delays: np.ndarray | float) -> np.ndarray:
            positions = torch.from_numpy(now - delays)
            return sample_cubic(torch.from_numpy(samples), positions).float().numpy()

        if abs(delay - old) <= _MAX_GLIDE * length:
            return read(np.linspace(old, delay, length + 1)[1:])
        return crossfade(read(old), read(delay), length)
