"""Sounds played at points of an open space or a shoebox, and heard at others."""

from collections.abc import Sequence

import numpy as np
import pyroomacoustics
from scipy import fft
from scipy.signal import fftconvolve

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE

_MAX_ORDER = 40


def in_the_open(
    sounds: np.ndarray, sources: np.ndarray, mics: np.ndarray, rate: float = RATE
) -> np.ndarray:
    """`(mics, time)` from `(sources, time)`, each delayed and weakened by its distance."""
    distances = np.linalg.norm(sources[:, None] - mics, axis=-1)[..., None]
    size = fft.next_fast_len(
        sounds.shape[1] + int(distances.max() / SPEED_OF_SOUND * rate) + 64, True
    )
    phase = (-2 * np.pi * fft.rfftfreq(size, 1 / rate) / SPEED_OF_SOUND * distances).astype(
        np.float32
    )
    paths = (np.cos(phase) + 1j * np.sin(phase)) / distances.astype(np.float32)
    heard = fft.irfft((fft.rfft(sounds, size)[:, None] * paths).sum(0), size)
    return heard[:, : sounds.shape[1]].astype(np.float32)


def room_responses(
    size: Sequence[float], rt60: float, source: np.ndarray, mics: np.ndarray, rate: int = RATE
) -> np.ndarray:
    """`(mics, taps)` by pyroomacoustics' image sources, with the absorption of Sabine's formula."""
    absorption, order = pyroomacoustics.inverse_sabine(rt60, size)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(
        size, fs=rate, materials=material, max_order=min(order, _MAX_ORDER)
    )
    room.add_source(source).add_microphone_array(mics.T).compute_rir()
    taps = min(len(microphone[0]) for microphone in room.rir)
    return np.array([microphone[0][:taps] for microphone in room.rir], np.float32)


def in_a_room(
    sounds: np.ndarray,
    sources: np.ndarray,
    mics: np.ndarray,
    size: Sequence[float],
    rt60: float,
    rate: int = RATE,
) -> np.ndarray:
    """Like `in_the_open`, in a shoebox."""
    heard = np.zeros((len(mics), sounds.shape[1]), np.float32)
    for sound, source in zip(sounds, sources, strict=True):
        heard += fftconvolve(sound[None], room_responses(size, rt60, source, mics, rate), axes=1)[
            :, : len(sound)
        ]
    return heard


def add_noise(clean: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """`clean` under white noise, relative to its RMS over all channels."""
    noise = rng.standard_normal(clean.shape, np.float32)
    return (clean + noise * np.sqrt(np.mean(np.square(clean))) * 10 ** (-snr_db / 20)).astype(
        np.float32
    )
