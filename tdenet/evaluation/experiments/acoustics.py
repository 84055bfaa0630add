"""Sounds played at points of a free field or a shoebox room, and heard at others."""

from collections.abc import Sequence

import numpy as np
import pyroomacoustics
from scipy import fft
from scipy.signal import fftconvolve

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE

# The image sources grow with the cube of the order, so the latest reflections are left out.
_MAX_ORDER = 40
# Samples of padding in which the tail of a fractional delay fades before it wraps round.
_WRAP_MARGIN = 64
# Along a walk, reflections up to this order are found at every point. The later ones, which take a
# hundred times as long and are diffuse, are found at every so many.
_EARLY_ORDER, _LATE_STRIDE = 4, 26


def simulate_free_field(
    sounds: np.ndarray, sources: np.ndarray, mics: np.ndarray, rate: float = RATE
) -> np.ndarray:
    """`(mics, time)` from `(sources, time)`, each delayed and weakened by its distance."""
    distances = np.linalg.norm(sources[:, None] - mics, axis=-1)[..., None]
    longest_delay = int(distances.max() / SPEED_OF_SOUND * rate)
    size = fft.next_fast_len(sounds.shape[1] + longest_delay + _WRAP_MARGIN, real=True)
    wavenumbers = 2 * np.pi * fft.rfftfreq(size, 1 / rate) / SPEED_OF_SOUND
    phase = (-wavenumbers * distances).astype(np.float32)
    paths = (np.cos(phase) + 1j * np.sin(phase)) / distances.astype(np.float32)
    heard = fft.irfft((fft.rfft(sounds, size)[:, None] * paths).sum(0), size)
    return heard[:, : sounds.shape[1]].astype(np.float32)


def room_responses(
    size: Sequence[float],
    rt60: float,
    source: np.ndarray,
    mics: np.ndarray,
    rate: int = RATE,
    max_order: int = _MAX_ORDER,
) -> np.ndarray:
    """`(mics, taps)` by pyroomacoustics' image sources, with the absorption of Sabine's formula."""
    absorption, order = pyroomacoustics.inverse_sabine(rt60, size)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(
        size, fs=rate, materials=material, max_order=min(order, max_order)
    )
    room.add_source(source).add_microphone_array(mics.T).compute_rir()
    taps = min(len(microphone[0]) for microphone in room.rir)
    return np.array([microphone[0][:taps] for microphone in room.rir], np.float32)


def simulate_room(
    sounds: np.ndarray,
    sources: np.ndarray,
    mics: np.ndarray,
    size: Sequence[float],
    rt60: float,
    rate: int = RATE,
) -> np.ndarray:
    """Like `simulate_free_field`, in a shoebox."""
    heard = np.zeros((len(mics), sounds.shape[1]), np.float32)
    for sound, source in zip(sounds, sources, strict=True):
        responses = room_responses(size, rt60, source, mics, rate)
        heard += fftconvolve(sound[None], responses, axes=1)[:, : len(sound)]
    return heard


def simulate_walk(
    sound: np.ndarray, path: np.ndarray, mics: np.ndarray, size: Sequence[float], rt60: float
) -> np.ndarray:
    """`(mics, time)` from `(time,)`, played on its way through `path` `(points, 3)` in a shoebox.

    The points are evenly spread over the sound, and the responses at them are cross-faded.
    """
    hop, time = len(sound) / (len(path) - 1), np.arange(len(sound))
    heard = np.zeros((len(mics), len(sound)), np.float32)

    def add(responses: np.ndarray, fade: np.ndarray) -> None:
        first, last = np.flatnonzero(fade)[[0, -1]]
        part = fftconvolve((sound * fade)[None, first : last + 1], responses, axes=1)
        heard[:, first : first + part.shape[1]] += part[:, : len(sound) - first]

    late_points = np.unique(np.append(np.arange(0, len(path), _LATE_STRIDE), len(path) - 1))
    for number, point in enumerate(path):
        early = room_responses(size, rt60, point, mics, max_order=_EARLY_ORDER)
        add(early, np.maximum(1 - np.abs(time / hop - number), 0))
        if number in late_points:
            late = room_responses(size, rt60, point, mics)
            late[:, : early.shape[1]] -= early[:, : late.shape[1]]
            # Unrelated tails add up in power.
            add(late, np.sqrt(np.interp(time / hop, late_points, late_points == number)))
    return heard


def add_noise(clean: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """`clean` under white noise, relative to its RMS over all channels."""
    noise = rng.standard_normal(clean.shape, np.float32)
    rms = np.sqrt(np.mean(np.square(clean)))
    return (clean + noise * rms * 10 ** (-snr_db / 20)).astype(np.float32)
