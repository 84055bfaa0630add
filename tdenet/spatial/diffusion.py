"""The diffusion engine: Jot's feedback delay network."""

import numpy as np
from scipy.linalg import hadamard

from tdenet.spatial.lines import crossfade

_LINES = 16
_SHORTEST_S, _LONGEST_S = 0.0101, 0.037


class FeedbackDelayNetwork:
    """Turns one channel into `outputs` unrelated reverberations, together as strong as it was.

    A lossless matrix mixes sixteen delay lines. Each line loses what its length calls for, so all
    frequencies decay by 60 dB in the same time.
    """

    def __init__(self, rate: float, outputs: int) -> None:
        rng = np.random.default_rng(0)
        seconds = np.geomspace(_SHORTEST_S, _LONGEST_S, _LINES) * rng.uniform(1, 1.04, _LINES)
        self._lengths = np.rint(seconds * rate).astype(int) | 1
        self._seconds = self._lengths / rate
        self._lines = np.zeros((_LINES, self._lengths.max()), np.float32)
        mixing = hadamard(_LINES, np.float32) / _LINES**0.5
        self._feedback = mixing[rng.permutation(_LINES)] * rng.choice([-1, 1], _LINES).astype("f4")
        self._inputs = rng.choice([-1, 1], (_LINES, 1)).astype("f4") / _LINES**0.5
        signs = rng.choice([-1, 1], (-(-outputs // _LINES), 1, _LINES))
        self._outputs = (mixing * signs).reshape(-1, _LINES)[:outputs].astype("f4") * (
            _LINES / outputs
        ) ** 0.5
        self._gains: np.ndarray | None = None

    def __call__(self, block: np.ndarray, rt60: float) -> np.ndarray:
        """`(outputs, time)` from `(time,)`."""
        gains = (10 ** (-3 * self._seconds / rt60)).astype("f4")[:, None]
        kept = float(np.square(gains).mean())
        # The sound passes the outputs again and again, with this share of its energy each time.
        gains = np.concatenate([gains, np.full((1, 1), np.sqrt((1 - kept) / kept), "f4")])
        ramps = crossfade(gains if self._gains is None else self._gains, gains, len(block))
        self._gains, parts, longest = gains, [], self._lines.shape[1]
        # Nothing comes round again sooner than the shortest line, so that much goes at once.
        for start in range(0, len(block), step := int(self._lengths.min())):
            part, ramp = block[start : start + step], ramps[:, start : start + step]
            places = longest - self._lengths[:, None] + np.arange(len(part))
            arrived = np.take_along_axis(self._lines, places, 1) * ramp[:-1]
            entering = self._feedback @ arrived + self._inputs * (part * ramp[-1])
            entering[np.abs(entering) < 1e-20] = 0  # Denormal numbers are very slow.
            self._lines = np.concatenate([self._lines[:, len(part) :], entering], axis=1)
            parts.append(self._outputs @ arrived)
        return np.concatenate(parts, axis=1)
