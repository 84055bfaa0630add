"""The diffusion engine: Jot's feedback delay network."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import hadamard

from tdenet.spatial.lines import Fader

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
    frequencies decay by 60 dB in the same time. Networks of different `seed` are unrelated.
    """

    def __init__(self, rate: float, outputs: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        seconds = np.geomspace(_SHORTEST_S, _LONGEST_S, _LINES) * rng.uniform(
            1, _MAX_STRETCH, _LINES
        )
        self._lengths = np.rint(seconds * rate).astype(int) | 1  # Odd, so they share no factor 2.
        self._seconds = self._lengths / rate
        self._lines = np.zeros((_LINES, self._lengths.max()), np.float32)
        mixing = hadamard(_LINES, np.float32) / _LINES**0.5

        def signs(*shape: int) -> np.ndarray:
            return rng.choice([-1, 1], shape).astype(np.float32)

        feedback = mixing[rng.permutation(_LINES)] * signs(_LINES)
        # What enters the lines, from what leaves them and, in the last column, from the input.
        self._feedback = np.hstack([feedback, signs(_LINES, 1) / _LINES**0.5])
        # Orthogonal rows give unrelated outputs. Past 16, the rows come again with other signs.
        rows = mixing * signs(math.ceil(outputs / _LINES), 1, _LINES)
        self._outputs = rows.reshape(-1, _LINES)[:outputs] * (_LINES / outputs) ** 0.5
        self._fader = Fader()

    def __call__(self, sound: np.ndarray, rt60s: np.ndarray) -> np.ndarray:
        """`(outputs, time)` from `(time,)`, and the RT60 `(blocks,)` at the end of each block."""
        line_gains = 10 ** (-3 * self._seconds[:, None] / rt60s)
        # The sound passes the outputs again and again, with this share of its energy each time.
        kept = np.square(line_gains).mean(0)
        input_gain = np.sqrt((1 - kept) / kept)
        gains = self._fader(np.vstack([line_gains, input_gain]), len(sound))
        # Nothing comes round again sooner than the shortest line, so that much goes at once.
        step, longest = int(self._lengths.min()), self._lines.shape[1]
        # What has entered each line, by time. The input is a last line, of no length.
        lines = np.empty((_LINES + 1, longest + len(sound) + step), np.float32)
        lines[:-1, :longest] = self._lines
        entering = lines[:, longest : longest + len(sound)]
        entering[-1] = sound
        stretches = sliding_window_view(lines, step, axis=1)
        rows, starts = np.arange(_LINES + 1), longest - np.append(self._lengths, 0)
        reverberation = np.empty((len(self._outputs), len(sound)), np.float32)
        for start in range(0, len(sound), step):
            part = slice(start, start + step)
            leaving = stretches[rows, starts + start, : len(sound) - start]
            leaving *= gains[:, part]
            if not sound[start]:  # In silence the lines decay to denormal numbers, which are slow.
                leaving[np.abs(leaving) < 1e-20] = 0
            np.matmul(self._feedback, leaving, out=entering[:-1, part])
            np.matmul(self._outputs, leaving[:-1], out=reverberation[:, part])
        self._lines = lines[:-1, len(sound) : len(sound) + longest]
        return reverberation
