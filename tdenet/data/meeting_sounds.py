"""The dry sounds of a meeting: talkers and other sources that pause, and steady ones."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field
from scipy import fft

from tdenet.activity import FRAME, RATE
from tdenet.data.corpora import Corpora
from tdenet.data.ranges import Share, SignedRange, log_uniform
from tdenet.data.scenes import syllabic_gain
from tdenet.data.synthetic import lab_signal, voice
from tdenet.io.decoder import Samples
from tdenet.settings import Settings

ACTIVE_WITHIN_DB = 15
"""A source counts as active where its dry sound is within this of its average level."""

# How long a source sounds and pauses, in seconds, and how fast it starts and stops.
_SPURT_S, _PAUSE_S, _RAMP_S = (0.4, 9.0), (0.25, 4.0), 0.012
# A sound that has not changed for the first of these times, in seconds, may be called steady, and
# after the second it must be. Shorter would lose a long note; longer would track a fan that starts.
_SETTLING_S = (0.5, 1.3)
_SWITCHED_SHARE = 0.15  # Of the steady sources: those that start during the meeting.
# How far the levels of a sound's bands vary over time, in decibels. Noise has about 1, rain and
# engines up to 2, music from 3 and speech about 10.
_STEADY_DB, _CHANGING_DB = 1.8, 3.2
_BANDS = 16
_EITHER = 0.5  # The steadiness of a sound that may be called steady or not.

_Odds = Annotated[float, Field(ge=0)]


class MeetingSettings(Settings):
    """Who sounds in a meeting. The shares of other sounds than speech are the scene's own."""

    sources: tuple[_Odds, _Odds, _Odds, _Odds, _Odds] = (0.08, 0.27, 0.3, 0.25, 0.1)
    """The odds of none to four sources."""
    level_spread_db: float = Field(default=3.5, ge=0, le=30)
    """The deviation of the sources' levels."""
    moving: Share = 0.42
    """The share of the sources that walk, of which a meeting has at most two."""
    steady: Share = 0.38
    """The share of meetings with a steady point noise. That share of those has a second."""
    steady_db: SignedRange = (-18.0, 4.0)
    """Its level over a talker's."""
    shared_noise: Share = 0.15
    """The share of meetings with noise that is the same in both channels, as a preamplifier's."""
    position_error: float = Field(default=0.04, ge=0, le=0.2)
    """The deviation of the stated spacing, as a share of the true one."""
    stems: bool = False
    """Hand on each source alone too, which training without labels needs."""


class DrySound(NamedTuple):
    """`samples` `(time,)`, of unit power while they sound, and two values for each frame."""

    samples: Samples
    sounding: np.ndarray
    steadiness: np.ndarray

    def ended_early(self, frames: int) -> "DrySound":
        """The same sound, with silence in its last `frames`."""
        samples, sounding = self.samples.copy(), self.sounding.copy()
        samples[-frames * FRAME :] = sounding[-frames:] = 0
        return DrySound(samples, sounding, self.steadiness)


def active_frames(samples: np.ndarray) -> np.ndarray:
    """Whether each frame of `(time,)` is active, for a sound of unit average power."""
    frames = _frames(samples)
    return np.einsum("ft,ft->f", frames, frames) / FRAME > 10 ** (-ACTIVE_WITHIN_DB / 10)


def pausing_sound(
    corpora: Corpora, shares: tuple[float, float], length: int, rng: np.random.Generator
) -> DrySound:
    """Speech, or by `shares` a lab signal or one of `corpora.sounds`, with pauses cut into it."""
    lab_share, sounds_share = shares
    draw, is_steady = rng.random(), 0.0
    if draw < lab_share / 3:
        samples = voice(length, rng)
    elif draw < 2 * lab_share / 3:
        samples = lab_signal(length, rng) * syllabic_gain(length, RATE, rng)
    elif draw < lab_share:
        samples = lab_signal(length, rng)
        is_steady = _measure_steadiness(samples)
    elif corpora.sounds and draw < lab_share + sounds_share:
        [samples] = corpora.sounds.excerpt(length, rng)
        is_steady = _measure_steadiness(samples)
    else:
        samples = corpora.main.excerpt(length, rng)[0]
    return _gated(samples, _spurts(length, rng), is_steady)


def steady_sound(length: int, rng: np.random.Generator) -> DrySound:
    """A fan or a machine: coloured noise, perhaps with a hum."""
    frequencies = fft.rfftfreq(length, 1 / RATE).astype(np.float32)
    corner, slope = log_uniform(rng, 50, 2000), rng.choice([0, rng.uniform(0, 1.2)])
    colour = (frequencies + np.float32(corner)) ** np.float32(-slope)
    if rng.random() < 0.3:
        pitch = round(log_uniform(rng, 40, 500) * length / RATE)
        harmonics = colour[pitch : pitch * rng.integers(2, 20) : pitch]
        harmonics *= rng.uniform(1, 60, len(harmonics))
    generator = torch.Generator().manual_seed(int(rng.integers(1 << 62)))
    white = torch.randn(len(colour), dtype=torch.complex64, generator=generator).numpy()
    start = rng.uniform(0, length / RATE / 2) if rng.random() < _SWITCHED_SHARE else -np.inf
    return _gated(fft.irfft(white * colour, length), np.array([[start, np.inf]]), 1.0)


def _frames(samples: np.ndarray) -> np.ndarray:
    return samples[: len(samples) // FRAME * FRAME].reshape(-1, FRAME)


def _spurts(length: int, rng: np.random.Generator) -> np.ndarray:
    """When a source starts and stops, `(spurts, 2)` in seconds."""
    edges = [-rng.uniform(0, 6)]
    while edges[-1] < length / RATE or len(edges) % 2:
        edges.append(edges[-1] + rng.uniform(*_SPURT_S if len(edges) % 2 else _PAUSE_S))
    return np.reshape(edges, (-1, 2))


def _gated(samples: Samples, spurts: np.ndarray, is_steady: float) -> DrySound:
    """`samples` during `spurts` alone. A steady sound is new for a while after each start."""
    samples = samples / np.float32(np.linalg.norm(samples) / len(samples) ** 0.5 + 1e-20)
    times = (np.arange(len(samples) // FRAME) + 0.5) * FRAME / RATE
    gate, age = np.zeros_like(samples), np.zeros(len(times))
    ramp = np.linspace(0, 1, round(_RAMP_S * RATE))
    for start, stop in spurts:
        first, last = np.clip([start * RATE, stop * RATE], 0, len(gate)).astype(int)
        if last - first < len(ramp):
            continue
        gate[first:last] = 1
        gate[first : first + len(ramp)] = ramp if start > 0 else 1
        gate[last - len(ramp) : last] *= ramp[::-1]
        age = np.where(times >= start, times - start if start > 0 else np.inf, age)
    settled = np.select([age < _SETTLING_S[0], age < _SETTLING_S[1]], [0, _EITHER], 1)
    samples *= gate
    return DrySound(samples, active_frames(samples), np.minimum(settled, is_steady))


def _measure_steadiness(samples: Samples) -> float:
    """1 for a sound whose spectrum stays as it is, 0 for one that changes, or else `_EITHER`."""
    frames = _frames(samples)
    power = np.abs(fft.rfft(frames * np.hanning(FRAME).astype(np.float32))[:, 1:]) ** 2
    bands = power.reshape(len(frames), _BANDS, -1).sum(-1)
    levels_db = 10 * np.log10(bands + 1e-4 * bands.mean() + 1e-30)
    variation = np.average(levels_db.std(0), weights=bands.mean(0) ** 0.25 + 1e-30)
    return 1.0 if variation < _STEADY_DB else _EITHER if variation < _CHANGING_DB else 0.0
