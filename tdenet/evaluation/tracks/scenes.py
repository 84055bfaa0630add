"""Simulated meetings: ten seconds of talkers who pause, overlap and walk, and a fan.

They come from pyroomacoustics' own responses, and share no renderer with the training.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from tdenet.activity import FRAME, RATE
from tdenet.data.corpus import Corpus
from tdenet.data.meeting_sounds import active_frames
from tdenet.errors import TdenetError
from tdenet.evaluation.experiments.acoustics import add_noise, simulate_room, simulate_walk
from tdenet.evaluation.tracks.truth import TrueTracks
from tdenet.io.geometry import Geometry


class Kind(NamedTuple):
    talkers: int
    walkers: int = 0
    has_fan: bool = False


KINDS = {
    "one": Kind(1),
    "two": Kind(2),
    "three": Kind(3),
    "walking": Kind(2, walkers=1),
    "fan": Kind(1, has_fan=True),
    "hiss": Kind(0),
}
SECONDS = 10

_ROOM_M = ([5.5, 5.5, 2.6], [8.0, 7.0, 3.2])
_RT60_S = (0.15, 1.0)  # The largest room cannot be drier, and the image sources give out above.
_MAX_RADIUS_M = 0.75  # Of the array, which must stay off the floor and away from the talkers.
_WALL_MARGIN_M = 2.6  # From the array, so that a talker can be on any side of it.
_ARRAY_HEIGHT_M, _MOUTH_HEIGHT_M, _FAN_HEIGHT_M = (0.8, 1.2), (1.1, 1.7), (0.5, 1.5)
_DISTANCE_M, _MIN_SEPARATION_DEG, _SPEED_M_S = (1.2, 2.3), 40, (0.4, 0.7)
_SNR_DB, _FAN_DB = (10, 20), -5
_PAUSE_S, _RAMP_S = 2.0, 0.02
_FAN_POLE = (0.0, 0.95)  # Of its one-pole colour: from white to a corner at 130 Hz.


def check_meeting(geometry: Geometry, rt60: float) -> None:
    """Refuse an array or a room that these scenes cannot have."""
    if geometry.on_sphere:
        raise TdenetError("simulated meetings have their microphones in free air, not on a sphere")
    offsets = geometry.positions - geometry.positions.mean(0)
    if np.linalg.norm(offsets, axis=1).max() > _MAX_RADIUS_M:
        raise TdenetError(f"the microphones must lie within {_MAX_RADIUS_M} m of their centre")
    if not _RT60_S[0] <= rt60 <= _RT60_S[1]:
        raise TdenetError(f"the RT60 of a meeting is {_RT60_S[0]} to {_RT60_S[1]} s, not {rt60:g}")


def simulate_meeting(
    kind: Kind, speech: Corpus, mics: np.ndarray, rt60: float, rng: np.random.Generator
) -> tuple[np.ndarray, TrueTracks]:
    """The audio `(mics, time)` at `RATE` of an array `(mics, 3)`, and its talkers' tracks."""
    length = SECONDS * RATE
    size = rng.uniform(*_ROOM_M)
    centre = np.append(
        rng.uniform(_WALL_MARGIN_M, size[:2] - _WALL_MARGIN_M), rng.uniform(*_ARRAY_HEIGHT_M)
    )
    places = centre + mics - mics.mean(0)
    times = (np.arange(length // FRAME) + 0.5) * FRAME / RATE
    vectors = np.zeros((len(times), kind.talkers, 3))
    active = np.zeros((len(times), kind.talkers), bool)
    azimuths = _separated_azimuths(kind.talkers + kind.has_fan, rng)

    heard, talker_power = np.zeros((len(mics), length), np.float32), 0.0
    for number, voice in enumerate(_voices(speech, kind.talkers, length, rng)):
        voice *= _pause(length, rng)
        active[:, number] = active_frames(voice)
        distance, rise = rng.uniform(*_DISTANCE_M), rng.uniform(*_MOUTH_HEIGHT_M) - centre[2]
        walks = number < kind.walkers
        turning = walks * rng.choice([-1, 1]) * rng.uniform(*_SPEED_M_S) / distance
        offsets = _offsets(azimuths[number] + turning * times, distance, rise)
        vectors[:, number] = offsets / distance
        if walks:
            moments = np.linspace(0, SECONDS, len(times) + 1)
            path = centre + _offsets(azimuths[number] + turning * moments, distance, rise)
            talker = simulate_walk(voice, path, places, size.tolist(), rt60)
        else:
            talker = simulate_room(voice[None], centre + offsets[:1], places, size.tolist(), rt60)
        heard += talker
        talker_power = talker.var() * SECONDS / (SECONDS - _PAUSE_S)

    if kind.has_fan:
        noise = lfilter([1], [1, -rng.uniform(*_FAN_POLE)], rng.standard_normal((1, length)))
        rise = rng.uniform(*_FAN_HEIGHT_M) - centre[2]
        place = centre + _offsets(azimuths[-1:], rng.uniform(*_DISTANCE_M), rise)
        fan = simulate_room(noise, place, places, size.tolist(), rt60)
        heard += fan * (talker_power * 10 ** (_FAN_DB / 10) / fan.var()) ** 0.5
    if kind.talkers:
        audio = add_noise(heard, rng.uniform(*_SNR_DB), rng)
    else:
        audio = rng.standard_normal(heard.shape, np.float32)
    return audio, TrueTracks(times, vectors, active)


def _voices(speech: Corpus, count: int, length: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Excerpts of unit power. Each is another speaker's, if the corpus has enough of them."""
    manifest = speech.manifest
    groups = np.unique(manifest.groups)
    starts = np.cumsum(manifest.durations) - manifest.durations
    voices = []
    for group in rng.choice(groups, count, replace=len(groups) < count):
        rows = np.flatnonzero(manifest.groups == group)
        pieces: list[np.ndarray] = []
        while sum(map(len, pieces)) < length:  # Short files are strung together.
            row = rng.choice(rows)
            span = starts[row], starts[row] + manifest.durations[row]
            taken = min(length, int(manifest.durations[row] * RATE))
            pieces.append(speech.excerpt(taken, rng, span)[0])
        voice = np.concatenate(pieces)[:length]
        voices.append(voice / voice.std())
    return voices


def _pause(length: int, rng: np.random.Generator) -> np.ndarray:
    """A gain `(length,)` that is zero for `_PAUSE_S`, after the talker has been heard a while."""
    start = rng.uniform(1, SECONDS - _PAUSE_S - 1)
    corners = [start - _RAMP_S, start, start + _PAUSE_S, start + _PAUSE_S + _RAMP_S]
    return np.interp(np.arange(length) / RATE, corners, [1, 0, 0, 1]).astype(np.float32)


def _separated_azimuths(count: int, rng: np.random.Generator) -> np.ndarray:
    """In radians, in random order."""
    slack = 360 - count * _MIN_SEPARATION_DEG
    degrees = np.sort(rng.uniform(0, slack, count)) + _MIN_SEPARATION_DEG * np.arange(count)
    return np.radians(rng.permutation(degrees) + rng.uniform(0, 360))


def _offsets(azimuths: np.ndarray, distance: float, rise: float) -> np.ndarray:
    """Points `(n, 3)` that are `distance` away and `rise` higher."""
    radius = (distance**2 - rise**2) ** 0.5
    heights = np.full_like(azimuths, rise)
    return np.stack([radius * np.cos(azimuths), radius * np.sin(azimuths), heights], axis=1)
