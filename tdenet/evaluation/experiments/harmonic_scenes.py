"""The scenes of Pessentheiner et al.: sources 3 m from a circle of 8 microphones, 0.4 m across."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE as SPEECH_RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.acoustics import add_noise, simulate_room
from tdenet.io.geometry.presets import preset

# The paper's best rate and array, the length of its signals, and its sources' distance in metres.
RATE, SECONDS, DISTANCE = 32_000, 2.0, 3.0
MICS = preset("circle:8:0.2")
# The paper's signal: the range of f0 in hertz, the harmonics, and the amplitude of each.
_LOW_HZ, _HIGH_HZ, _HARMONICS, _AMPLITUDE = 80.0, 500.0, 4, 0.4
_NOTES_A_SECOND = 2  # The paper's hopping source changes its note every 500 ms.
_SPEEDS_M_S = (-3, -1, 1, 3)  # Along the circle, either way round: walking and running.
_TIME = np.arange(round(SECONDS * RATE)) / RATE
# Signals last this many samples longer at each end, since some microphones hear them early or late.
_MARGIN = 100
# Noise is delayed by reading the nearest of this many points a sample.
_NOISE_OVERSAMPLE = 8

# The scenes with real voices. The RT60 is that of the paper's meeting room; the rest is ours.
_ROOM, _RT60, _ARRAY_CENTRE = (7.0, 6.0, 3.0), 0.5, (3.2, 2.8, 1.4)
# Talkers at a table, in little noise, so that the room is what makes it hard.
_VOICE_DISTANCE_M, _VOICE_SNR_DB, _MIN_VOICE_SEPARATION_DEG = 1.5, 30, 40
_SIMULATOR_LATENCY = 40  # Samples that pyroomacoustics' fractional delays add.

# YIN's window of 25 ms holds about two periods of the lowest pitch that is searched.
_YIN_WINDOW, _YIN_LOWEST_HZ = 400, 75
# A frame is voiced if the normalised difference dips under this, and if it has this share of the
# voice's RMS. Looser would label frames whose pitch is unclear even without the room.
_YIN_THRESHOLD, _VOICED_LEVEL = 0.15, 0.3

_Curve = Callable[[np.ndarray], np.ndarray]


class Truth(NamedTuple):
    """A source's f0, or NaN, and its azimuth in degrees, as the array's centre hears them."""

    f0: _Curve
    azimuth: _Curve


@dataclass(frozen=True)
class Scene:
    """The levels set the first source's harmonics against an amplitude of 0.4 for the other."""

    is_moving: bool = False
    snr_db: float | None = None
    sir_db: float | None = None
    is_hopping: bool = False

    def simulate(self, rng: np.random.Generator) -> tuple[np.ndarray, list[Truth]]:
        """`(8, time)`, and the harmonic sources in it. A second source starts 20° away or more."""
        first = rng.uniform(0, 360)
        paths = [self._path(start, rng) for start in (first, first + rng.uniform(20, 340))]
        pitches = [_hops(rng) if self.is_hopping else _sweep(_LOW_HZ, _HIGH_HZ)]
        if self.sir_db is not None:
            pitches.append(_sweep(_HIGH_HZ, _LOW_HZ))
        gains = [10 ** ((self.snr_db or self.sir_db or 0) / 20), 1]
        audio = sum(
            _at_microphones(_tone(f0, _AMPLITUDE * g), path)
            for f0, g, path in zip(pitches, gains, paths, strict=False)
        )
        if self.snr_db is not None:
            audio += _at_microphones(_white_noise(rng), paths[1])
        return np.asarray(audio, np.float32), [*map(Truth, pitches, paths)]

    def _path(self, start: float, rng: np.random.Generator) -> _Curve:
        speed = np.degrees(rng.choice(_SPEEDS_M_S) / DISTANCE) * self.is_moving
        return lambda time: start + speed * time


def _sweep(first: float, last: float) -> _Curve:
    return lambda time: first * (last / first) ** (time / SECONDS)  # Equation 2.


def _hops(rng: np.random.Generator) -> _Curve:
    notes = rng.uniform(_LOW_HZ, _HIGH_HZ, round(_NOTES_A_SECOND * SECONDS))
    return lambda time: notes.take((_NOTES_A_SECOND * time).astype(int), mode="clip")


def _white_noise(rng: np.random.Generator) -> _Curve:
    """Uniform, as in the paper."""
    samples = rng.uniform(-_AMPLITUDE, _AMPLITUDE, len(_TIME) + 2 * _MARGIN)
    fine = resample_poly(samples, _NOISE_OVERSAMPLE, 1)
    return lambda time: fine[np.rint((time * RATE + _MARGIN) * _NOISE_OVERSAMPLE).astype(int)]


def _tone(f0: _Curve, amplitude: float) -> _Curve:
    time = np.arange(-_MARGIN, len(_TIME) + _MARGIN) / RATE
    phase = 2 * np.pi * np.cumsum(f0(time)) / RATE

    def waveform(when: np.ndarray) -> np.ndarray:
        angle = np.interp(when, time, phase)
        return amplitude * np.cos(np.multiply.outer(np.arange(1, _HARMONICS + 1), angle)).sum(0)

    return waveform


def _at_microphones(sound: _Curve, azimuth: _Curve) -> np.ndarray:
    angle = np.radians(azimuth(_TIME))
    x, y = DISTANCE * np.cos(angle), DISTANCE * np.sin(angle)
    distances = np.hypot(x - MICS[:, :1], y - MICS[:, 1:2])
    return sound(_TIME - (distances - DISTANCE) / SPEED_OF_SOUND) * DISTANCE / distances


def voices_in_a_room(
    speech: Corpus, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[Truth]]:
    """Like `Scene.simulate`, for talkers 1.5 m away at RT60 0.5 s and SNR 30 dB."""
    first = rng.uniform(0, 360)
    second = first + rng.uniform(_MIN_VOICE_SEPARATION_DEG, 360 - _MIN_VOICE_SEPARATION_DEG)
    azimuths = np.array([first, second])[:count]
    angles = np.radians(azimuths)
    directions = np.stack([np.cos(angles), np.sin(angles), np.zeros(count)], 1)
    places = _ARRAY_CENTRE + _VOICE_DISTANCE_M * directions
    dry = np.concatenate([speech.excerpt(round(SECONDS * SPEECH_RATE), rng) for _ in azimuths])
    dry /= dry.std(1, keepdims=True)
    wet = simulate_room(dry, places, _ARRAY_CENTRE + MICS, _ROOM, _RT60)
    heard = resample_poly(add_noise(wet, _VOICE_SNR_DB, rng), RATE, SPEECH_RATE, axis=1)
    lag = _VOICE_DISTANCE_M / SPEED_OF_SOUND + _SIMULATOR_LATENCY / SPEECH_RATE

    def truth(voice: np.ndarray, azimuth: float) -> Truth:
        return Truth(lambda time: _dry_pitch(voice, time - lag), lambda time: azimuth + 0 * time)

    return heard, [*map(truth, dry, azimuths)]


def _dry_pitch(voice: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The f0 in hertz at `times`, by YIN on the dry voice; NaN where that is faint or unvoiced."""
    lags = np.arange(1, SPEECH_RATE // _YIN_LOWEST_HZ)
    padding = _YIN_WINDOW + len(lags)
    padded, f0 = np.pad(voice, padding), np.full(len(times), np.nan)
    for number, centre in enumerate(np.rint(times * SPEECH_RATE).astype(int) + padding):
        # At each lag, the two windows together are centred on the time.
        windows = (centre - (_YIN_WINDOW + lags) // 2)[:, None] + np.arange(_YIN_WINDOW)
        difference = np.square(padded[windows] - padded[windows + lags[:, None]]).sum(1)
        normalised = difference * lags / (np.cumsum(difference) + 1e-12)
        inner = normalised[1:-1]
        dips = 1 + np.flatnonzero((inner < _YIN_THRESHOLD) & (inner <= normalised[2:]))
        if len(dips) and padded[windows[0]].std() > _VOICED_LEVEL:
            before, here, after = difference[dips[0] - 1 : dips[0] + 2]
            period = lags[dips[0]] + (before - after) / (2 * (before - 2 * here + after))
            f0[number] = SPEECH_RATE / period
    return f0
