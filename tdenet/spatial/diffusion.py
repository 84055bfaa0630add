"""The diffusion engine: Jot's feedback delay network."""

import math

import numpy as np
from scipy.linalg import hadamard

from tdenet.spatial.lines import crossfade

# A power of two, for Hadamard's matrix. Fewer lines ring like metal; more cost their square.
_LINES = 16
# The lines' lengths: paths of 3.5 to 13 m, as in a room. Shorter ones colour the sound, and longer
# ones are heard as echoes.
_SHORTEST_S, _LONGEST_S = 0.0101, 0.037
# Each is stretched by up to this factor at random, so that their echoes do not coincide.
_MAX_STRETCH = 1.04


class FeedbackDelayNetwork:
    """Turns one channel into `outputs` unrelated reverberations, together as strong as it was.

    A lossless matrix mixes sixteen delay lines. Each line loses what its length calls for, so all
    frequencies decay by 60 dB in the same time.
    """

    def __init__(self, rate: float, outputs: int) -> None:
        rng = np.random.default_rng(0)
        seconds = np.geomspace(_SHORTEST_S, _LONGEST_S, _LINES) * rng.uniform(
            1, _MAX_STRETCH, _LINES
        )
        self._lengths = np.rint(seconds * rate).astype(int) | 1  # Odd, so they share no factor 2.
        self._seconds = self._lengths / rate
        self._lines = np.zeros((_LINES, self._lengths.max()), np.float32)
        mixing = hadamard(_LINES, np.float32) / _LINES**0.5

        def signs(*shape: int) -> np.ndarray:
            return rng.choice([-1, 1], shape).astype(np.float32)

        self._feedback = mixing[rng.permutation(_LINES)] * signs(_LINES)
        self._inputs = signs(_LINES, 1) / _LINES**0.5
        # Orthogonal rows give unrelated outputs. Past 16, the rows come again with other signs.
        rows = mixing * signs(math.ceil(outputs / _LINES), 1, _LINES)
        self._outputs = rows.reshape(-1, _LINES)[:outputs] * (_LINES / outputs) ** 0.5
        self._gains: np.ndarray | None = None

    def __call__(self, block: np.ndarray, rt60: float) -> np.ndarray:
        """`(outputs, time)` from `(time,)`."""
        line_gains = (10 ** (-3 * self._seconds / rt60)).astype(np.float32)
        # The sound passes the outputs again and again, with this share of its energy each time.
        kept = float(np.square(line_gains).mean())
        input_gain = np.sqrt((1 - kept) / kept)
        gains = np.append(line_gains, np.float32(input_gain))[:, None]
        ramps = crossfade(gains if self._gains is None else self._gains, gains, len(block))
        self._gains = gains
        parts, longest = [], self._lines.shape[1]
        # Nothing comes round again sooner than the shortest line, so that much goes at once.
        step = int(self._lengths.min())
        for start in range(0, len(block), step):
            part, ramp = block[start : start + step], ramps[:, start : start + step]
            places = longest - self._lengths[:, None] + np.arange(len(part))
            arrived = np.take_along_axis(self._lines, places, 1) * ramp[:-1]
            entering = self._feedback @ arrived + self._inputs * (part * ramp[-1])
            entering[np.abs(entering) < 1e-20] = 0  # Denormal numbers are very slow.
            self._lines = np.concatenate([self._lines[:, len(part) :], entering], axis=1)
            parts.append(self._outputs @ arrived)
        return np.concatenate(parts, axis=1)
