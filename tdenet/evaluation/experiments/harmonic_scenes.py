"""The scenes of Pessentheiner et al.: sources 3 m from a circle of 8 microphones, 0.4 m across."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from tdenet.air import SPEED_OF_SOUND
from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.acoustics import add_noise, in_a_room
from tdenet.io.geometry.presets import preset

RATE, SECONDS, DISTANCE = 32_000, 2.0, 3.0
MICS = preset("circle:8:0.2")
_LOW, _HIGH, _HARMONICS, _AMPLITUDE = 80.0, 500.0, 4, 0.4
_TIME = np.arange(round(SECONDS * RATE)) / RATE
_ROOM, _RT60 = (7.0, 6.0, 3.0), 0.5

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
        pitches = [_hops(rng) if self.is_hopping else _sweep(_LOW, _HIGH)]
        pitches += [_sweep(_HIGH, _LOW)] * (self.sir_db is not None)
        gains = [10 ** ((self.snr_db or self.sir_db or 0) / 20), 1]
        audio = sum(
            _at_microphones(_tone(f0, _AMPLITUDE * g), path)
            for f0, g, path in zip(pitches, gains, paths, strict=False)
        )
        if self.snr_db is not None:
            noise = resample_poly(rng.uniform(-_AMPLITUDE, _AMPLITUDE, len(_TIME) + 200), 8, 1)
            audio += _at_microphones(
                lambda time: noise[np.rint((time * RATE + 100) * 8).astype(int)], paths[1]
            )
        return np.asarray(audio, np.float32), [*map(Truth, pitches, paths)]

    def _path(self, start: float, rng: np.random.Generator) -> _Curve:
        speed = np.degrees(rng.choice([-3, -1, 1, 3]) / DISTANCE) * self.is_moving
        return lambda time: start + speed * time


def _sweep(first: float, last: float) -> _Curve:
    return lambda time: first * (last / first) ** (time / SECONDS)  # Equation 2.


def _hops(rng: np.random.Generator) -> _Curve:
    notes = rng.uniform(_LOW, _HIGH, 4)
    return lambda time: notes[(2 * time).astype(int).clip(0, 3)]


def _tone(f0: _Curve, amplitude: float) -> _Curve:
    time = np.arange(-100, len(_TIME) + 100) / RATE
    phase = 2 * np.pi * np.cumsum(f0(time)) / RATE

    def waveform(when: np.ndarray) -> np.ndarray:
        angle = np.interp(when, time, phase)
        return amplitude * np.cos(np.multiply.outer(np.arange(1, _HARMONICS + 1), angle)).sum(0)

    return waveform


def _at_microphones(sound: _Curve, azimuth: _Curve) -> np.ndarray:
    angle = np.radians(azimuth(_TIME))
    distances = np.hypot(
        DISTANCE * np.cos(angle) - MICS[:, :1], DISTANCE * np.sin(angle) - MICS[:, 1:2]
    )
    return sound(_TIME - (distances - DISTANCE) / SPEED_OF_SOUND) * DISTANCE / distances


def voices_in_a_room(
    speech: Corpus, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[Truth]]:
    """Like `Scene.simulate`, for talkers 1.5 m away at RT60 0.5 s and SNR 30 dB."""
    centre, first = np.array([3.2, 2.8, 1.4]), rng.uniform(0, 360)
    azimuths = np.array([first, first + rng.uniform(40, 320)])[:count]
    places = centre + 1.5 * np.stack(
        [np.cos(np.radians(azimuths)), np.sin(np.radians(azimuths)), 0 * azimuths], 1
    )
    dry = np.concatenate([speech.excerpt(len(_TIME) // 2, rng) for _ in azimuths])
    dry /= dry.std(1, keepdims=True)
    heard = resample_poly(
        add_noise(in_a_room(dry, places, centre + MICS, _ROOM, _RT60), 30, rng), 2, 1, axis=1
    )
    lag = 1.5 / SPEED_OF_SOUND + 40 / 16_000  # The simulator's filters add 40 samples.

    def truth(voice: np.ndarray, azimuth: float) -> Truth:
        return Truth(lambda time: _dry_pitch(voice, time - lag), lambda time: azimuth + 0 * time)

    return heard, [*map(truth, dry, azimuths)]


def _dry_pitch(voice: np.ndarray, times: np.ndarray, rate: int = 16_000) -> np.ndarray:
    """The first clear dip of YIN's difference function in the dry voice, where that is loud."""
    length, lags = 400, np.arange(1, rate // 75)
    padded, found = np.pad(voice, 1000), np.full(len(times), np.nan)
    for number, centre in enumerate(np.rint(times * rate).astype(int) + 1000):
        starts = (centre - (length + lags) // 2)[:, None] + np.arange(length)
        difference = np.square(padded[starts] - padded[starts + lags[:, None]]).sum(1)
        dips = difference * lags / (np.cumsum(difference) + 1e-12)
        clear = np.flatnonzero((dips[1:-1] < 0.15) & (dips[1:-1] <= dips[2:]))
        if len(clear) and padded[starts[0]].std() > 0.3:
            before, here, after = difference[clear[0] : clear[0] + 3]
            found[number] = rate / (
                clear[0] + 2 + (before - after) / (2 * (before - 2 * here + after))
            )
    return found
