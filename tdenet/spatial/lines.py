"""Changing a gain, a delay or a filter without a click.

Each takes a batch of equal blocks end to end, with the value to reach by the end of each block.
"""

import functools

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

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


def _crossfade(old: np.ndarray, new: np.ndarray, length: int) -> np.ndarray:
    """From `old` to `new`, which broadcast to `(..., length)`."""
    return old + (new - old) * fade_in(length)


class Fader:
    """Gains for each sample, from those for each block."""

    def __init__(self) -> None:
        self._last: np.ndarray | None = None

    def __call__(self, gains: np.ndarray, samples: int) -> np.ndarray:
        """`(channels, samples)` from `(channels, blocks)`."""
        gains = gains.astype(np.float32)
        first = gains[:, :1] if self._last is None else self._last
        self._last = gains[:, -1:]
        if (gains == first).all():
            return np.broadcast_to(first, (len(gains), samples))
        old = np.concatenate([first, gains[:, :-1]], axis=1)
        faded = _crossfade(old[..., None], gains[..., None], samples // gains.shape[1])
        return faded.reshape(len(gains), samples)


class DelayLine:
    """Delays one channel by up to `max_delay` samples."""

    def __init__(self, max_delay: float) -> None:
        self.memory = int(max_delay) + _INTERPOLATION_TAPS if max_delay else 0
        """The most samples by which the output outlasts the input."""
        self._past = np.zeros(self.memory, np.float32)
        self._delay: float | None = None

    def __call__(self, sound: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """`(time,)` by `(blocks,)`. A slow change bends the pitch, as motion does; others fade."""
        if not self.memory:
            return sound
        new = delays[:, None]
        old = np.append(delays[0] if self._delay is None else self._delay, delays[:-1])[:, None]
        samples = np.concatenate([self._past, sound])
        self._past, self._delay = samples[len(sound) :], delays[-1]
        now = np.arange(self.memory, len(samples)).reshape(len(delays), -1)
        length = now.shape[1]

        def read(positions: np.ndarray) -> np.ndarray:
            values = sample_cubic(torch.from_numpy(samples), torch.from_numpy(positions.ravel()))
            return values.float().numpy().reshape(positions.shape)

        delayed = read(now - old - (new - old) * np.arange(1, length + 1) / length)
        if (jumps := np.abs(new - old)[:, 0] > _MAX_GLIDE * length).any():
            before, after = (read(now[jumps] - delay[jumps]) for delay in (old, new))
            delayed[jumps] = _crossfade(before, after, length)
        return delayed.ravel()


class Convolver:
    """Filters one channel into several, by overlap-save, with responses of `taps` samples."""

    def __init__(self, taps: int) -> None:
        self._past = np.zeros(taps - 1, np.float32)
        self._last: np.ndarray | None = None

    def __call__(self, sound: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """`(channels, time)` from `(time,)` and `(channels, blocks, taps)`."""
        memory, length = len(self._past), len(sound) // responses.shape[1]
        samples = np.concatenate([self._past, sound])
        first = responses[:, :1] if self._last is None else self._last
        self._past, self._last = samples[len(sound) :], responses[:, -1:]
        size = fft.next_fast_len(memory + length, real=True)
        spectra = fft.rfft(sliding_window_view(samples, memory + length)[::length], size)

        def filtered(filters: np.ndarray) -> np.ndarray:
            return fft.irfft(spectra * filters, size)[..., memory : memory + length]

        if (responses == first).all():
            return filtered(fft.rfft(first, size)).reshape(len(responses), -1)
        filters = fft.rfft(np.concatenate([first, responses], axis=1), size)
        faded = _crossfade(filtered(filters[:, :-1]), filtered(filters[:, 1:]), length)
        return faded.reshape(len(responses), -1)
