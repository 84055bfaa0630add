"""Sounds made from nothing: a formant voice for the demo, and test signals for training."""

import math

import numpy as np
from scipy import signal

from tdenet.data import RATE
from tdenet.data.ranges import log_uniform
from tdenet.io.decoder import Samples


def voice(length: int, rng: np.random.Generator, rate: int = RATE) -> Samples:
    """Speech-like babble `(length,)`: vowels with gliding pitch, fricatives and pauses."""
    if rate != RATE:
        babble = voice(math.ceil(length * RATE / rate) + 1, rng)
        return _full_scale(signal.resample_poly(babble, rate, RATE)[:length])
    pitch = log_uniform(rng, 90, 240)
    syllables: list[np.ndarray] = []
    while sum(map(len, syllables)) < length:
        if rng.random() < 0.5:
            syllables.append(_fricative(rng))
        syllables.append(_vowel(pitch, rng))
        syllables.append(np.zeros(int(RATE * rng.exponential(0.04))))
    return _full_scale(np.concatenate(syllables)[:length])


def _vowel(pitch: float, rng: np.random.Generator) -> np.ndarray:
    length = int(RATE * rng.uniform(0.07, 0.25))
    start, end = pitch * rng.uniform(0.85, 1.2, 2)
    glide = np.geomspace(start, end, length)
    pulses = np.diff(np.floor(np.cumsum(glide) / RATE), prepend=0)
    sound = signal.lfilter([1], [1, -0.7], pulses - pulses.mean() + rng.normal(0, 0.01, length))
    vowel = 0.05 * sound
    for low, high, gain in ((300, 800, 1), (900, 2200, 0.6), (2300, 3100, 0.4), (3300, 4500, 0.2)):
        vowel += gain * signal.lfilter(*signal.iirpeak(rng.uniform(low, high), 9, RATE), sound)
    return vowel / vowel.std() * signal.windows.tukey(length, 0.3) * rng.uniform(0.4, 1)


def _fricative(rng: np.random.Generator) -> np.ndarray:
    length = int(RATE * rng.uniform(0.015, 0.09))
    resonance = signal.iirpeak(rng.uniform(2500, 6500), 2, RATE)
    hiss = signal.lfilter(*resonance, rng.normal(size=length))
    return hiss * signal.windows.tukey(length, 0.4) * rng.uniform(0.1, 0.6)


def lab_signal(length: int, rng: np.random.Generator, rate: int = RATE) -> Samples:
    """One of the signals `(length,)` that engineers try first: noise, a sweep, clicks or tones."""
    time = np.arange(length) / rate
    top = rate / RATE  # The highest frequencies below follow the rate.
    kind = rng.choice(["noise", "sweep", "clicks", "tones"], p=[0.55, 0.1, 0.1, 0.25])
    if kind == "sweep":
        period = rng.uniform(0.05, 1.0)
        start, end = rng.uniform(50, 7500 * top, 2)
        sound = signal.chirp(time % period, start, period, end)
    elif kind == "clicks":
        sound = 1.0 * (np.arange(length) % int(log_uniform(rng, 100, 2000)) == 0)
    elif kind == "tones":
        pitches = [log_uniform(rng, 150, 7000 * top) for _ in range(rng.choice([1, 1, 2, 4]))]
        sound = np.sin(2 * np.pi * np.outer(pitches, time + rng.random())).sum(0)
    else:
        frequencies = np.fft.rfftfreq(length, 1 / rate)
        colour = (frequencies + 50) ** -rng.choice([0, 0, 0.5, 1])
        if rng.random() < 0.3:
            octaves = np.log2((frequencies + 1) / log_uniform(rng, 300, 7000 * top))
            colour *= np.abs(octaves) < rng.uniform(0.2, 1.5)
        sound = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * colour, length)
    return _full_scale(sound)


def claps(length: int, rng: np.random.Generator, rate: int = RATE) -> Samples:
    """Claps or knocks `(length,)`: bursts of resonant noise, each of which dies within 60 ms."""
    starts = np.zeros(length)
    count = math.ceil(length / rate * log_uniform(rng, 1, 8))
    starts[rng.integers(length, size=count)] = rng.uniform(0.3, 1, count)
    decay = math.exp(-1 / (rate * log_uniform(rng, 3e-4, 8e-3)))
    bursts = signal.lfilter([1], [1, -decay], starts) * rng.normal(size=length)
    centre = log_uniform(rng, 300, 4000) * rate / RATE
    return _full_scale(signal.lfilter(*signal.iirpeak(centre, rng.uniform(0.7, 4), rate), bursts))


def _full_scale(sound: np.ndarray) -> Samples:
    return (0.9 * sound / np.abs(sound).max()).astype(np.float32)
