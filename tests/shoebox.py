"""Sounds in a reverberant room, by pyroomacoustics alone so that they are independent of tdenet."""

import functools

import numpy as np
import pyroomacoustics
from scipy.signal import fftconvolve

SIZE, CENTRE = (7.0, 5.5, 3.0), np.array([3.1, 2.6, 1.3])


@functools.cache
def _responses(mics, source, rt60):
    absorption, _ = pyroomacoustics.inverse_sabine(rt60, SIZE)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(SIZE, fs=16_000, materials=material, max_order=18)
    room.add_source(CENTRE + source).add_microphone_array((CENTRE + mics).T).compute_rir()
    taps = min(len(responses[0]) for responses in room.rir)
    return np.array([responses[0][:taps] for responses in room.rir])


def in_room(mics, source, sound, rt60=0.4):
    """`(mics, time)` at 16 kHz and unit power. Positions are from near the room's centre."""
    responses = _responses(tuple(map(tuple, mics)), tuple(source), rt60)
    heard = fftconvolve(np.asarray(sound)[None], responses, axes=1)[:, : len(sound)]
    return heard / heard.std()


def true_delay(mics, source):
    """How much later the direct sound reaches the second of two microphones."""
    first, second = np.linalg.norm(np.asarray(mics) - source, axis=1)
    return (second - first) / 343


def talk(seconds, seed=0):
    """Bursts of noise with pauses between them, which come and go as syllables do."""
    rng, time = np.random.default_rng(seed), np.arange(round(16_000 * seconds)) / 16_000
    return rng.normal(size=len(time)) * np.maximum(np.sin(2 * np.pi * 3 * time), 0) ** 2
