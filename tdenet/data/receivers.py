"""Two-channel receivers: open pairs, a rigid sphere and the MIT KEMAR head.

A receiver maps arrival directions `(n, 3)`, unit vectors in its own frame (+x ahead, +y left), to
frequency responses `(n, 2, bins)` of `taps(rate)` samples, left first, timed from its centre.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import spherical_jn, spherical_yn

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE, samples_at
from tdenet.io.sofa import read_sofa

Receiver = Callable[[np.ndarray], np.ndarray]

_TAPS = 128  # 8 ms, which hold the delay of a 1 m pair and the ringing of a head.
_SIDES = np.array([1.0, -1.0])
_SPHERE_TERMS = 32  # The series needs somewhat more than ka, which is 15 for a head at 8 kHz.


def taps(rate: int = RATE) -> int:
    """The length of a receiver's impulse response."""
    return samples_at(rate, _TAPS)


def frequencies(rate: int = RATE) -> np.ndarray:
    """The frequencies `(bins,)` of a receiver's response, in hertz."""
    return np.fft.rfftfreq(taps(rate), 1 / rate)


def open_pair(
    spacing: float, directivity: float = 0.0, splay: float = 0.0, rate: int = RATE
) -> Receiver:
    """Two microphones `spacing` metres apart, each turned outwards by `splay` radians.

    `directivity` runs from 0 (omnidirectional) to 0.5 (cardioid).
    """
    axes = np.stack([np.cos(splay * _SIDES), np.sin(splay * _SIDES), 0 * _SIDES])

    def respond(directions: np.ndarray) -> np.ndarray:
        lead = directions[:, 1:2] * _SIDES * spacing / 2 / SPEED_OF_SOUND
        gain = 1 - directivity + directivity * directions @ axes
        return gain[..., None] * np.exp(2j * np.pi * frequencies(rate) * lead[..., None])

    return respond


def sphere(radius: float, rate: int = RATE, separation: float = np.pi) -> Receiver:
    """Two points of a rigid sphere, `separation` radians apart, by Rayleigh's series."""
    half = _SIDES * separation / 2
    points = np.stack([np.cos(half), np.sin(half), 0 * half])
    ka = np.maximum(2 * np.pi * frequencies(rate) * radius / SPEED_OF_SOUND, 1e-2)
    m = np.arange(max(samples_at(rate, _SPHERE_TERMS), _SPHERE_TERMS))[:, None]
    with np.errstate(all="ignore"):  # High terms overflow in the bass, where they add nothing.
        slope = spherical_jn(m, ka, derivative=True) - 1j * spherical_yn(m, ka, derivative=True)
        terms = np.nan_to_num((2 * m + 1) * 1j ** (m - 1) / (ka**2 * slope))

    def respond(directions: np.ndarray) -> np.ndarray:
        return legvander(directions @ points, len(terms) - 1) @ terms

    return respond


def kemar(scale: float = 1.0, rate: int = RATE) -> Receiver:
    """The MIT KEMAR head, `scale` times its size, with its diffuse-field colour removed."""
    responses, grid, measured_rate = _kemar()
    time = (np.arange(responses.shape[-1]) / measured_rate - 1e-3) * scale
    table = responses @ np.exp(-2j * np.pi * time[:, None] * frequencies(rate))
    table *= frequencies(rate) * scale < measured_rate / 2
    colour = np.sqrt(np.mean(np.abs(table) ** 2, axis=(0, 1)))
    table /= colour + 0.05 * colour.max()
    return lambda directions: table[(directions @ grid.T).argmax(1)]


@cache
def _kemar() -> tuple[np.ndarray, np.ndarray, float]:
    head = read_sofa()
    # The first 4 ms hold the head; the rest is the loudspeaker ringing.
    return head.responses[..., :176], head.directions, head.rate


def direct_delay(response: np.ndarray, rate: int = RATE) -> float:
    """The delay in seconds of a direct sound `(2, taps)`: the peak of its GCC-PHAT."""
    size, fine = 4 * response.shape[-1], 64
    left, right = np.fft.rfft(response, size)
    cross = right * left.conj()
    curve = np.fft.irfft(cross / (np.abs(cross) + 1e-6 * np.abs(cross).max()), size * fine)
    return float(np.fft.fftshift(curve).argmax() - size * fine // 2) / (fine * rate)
