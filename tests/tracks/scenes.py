"""Talkers in the open and in a room, made with NumPy and pyroomacoustics alone."""

import numpy as np
import pyroomacoustics

from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tests.signals import degrees_apart, far_away, heard_at

RATE = 16_000
RING = "circle:4:0.05"


def speech(seconds, *spans, seed=0, rate=RATE):
    """A voice `(time,)` that sounds in each `(start, end)` of `spans`, or throughout."""
    sound = voice(round(seconds * rate), np.random.default_rng(seed), rate)
    time = np.arange(len(sound)) / rate
    return sound * (sum((start <= time) & (time < end) for start, end in spans) if spans else 1)


def in_the_open(mics, *sources, rate=RATE, hiss=0.003):
    """Each source is a sound and its azimuth, or its azimuth and elevation."""
    positions = read_positions(mics)
    heard = sum(
        heard_at(positions, far_away(*angles), rate, len(sound) / rate, sound=sound)
        for sound, *angles in sources
    )
    return (heard + np.random.default_rng(1).normal(0, hiss, heard.shape)).astype(np.float32)


def in_a_room(mics, *sources, rt60=0.35):
    """Each source is a sound and its azimuth, 1.6 m from the array."""
    size, centre = [6, 5, 2.8], np.array([2.8, 2.4, 1.2])
    absorption, _ = pyroomacoustics.inverse_sabine(rt60, size)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, fs=RATE, materials=material, max_order=18)
    room.add_microphone_array((centre + read_positions(mics)).T)
    for sound, azimuth in sources:
        room.add_source(centre + 1.6e-4 * far_away(azimuth, 8), signal=sound / sound.std())
    room.simulate()
    heard = room.mic_array.signals[:, : len(sound)]
    heard = heard / heard.std() + np.random.default_rng(1).normal(0, 0.05, heard.shape)
    return (0.05 * heard).astype(np.float32)


def walking(mics, sound, first_deg, last_deg):
    """A distant source that turns evenly, by reading its sound at each microphone's own time."""
    time = np.arange(len(sound))
    azimuth = np.radians(np.linspace(first_deg, last_deg, len(sound)))
    leads = read_positions(mics)[:, :2] @ [np.cos(azimuth), np.sin(azimuth)] / 343 * RATE
    fine = np.fft.irfft(np.fft.rfft(sound), 16 * len(sound))
    heard = np.stack([np.interp(time + lead, np.arange(len(fine)) / 16, fine) for lead in leads])
    return (0.1 * heard / heard.std()).astype(np.float32)


def near(frames, azimuth, start=0, end=np.inf, within=10):
    """For each frame in that time, the track that is near `azimuth`, or None."""
    return [
        next((s.track for s in f.sources if degrees_apart(s.azimuth_deg, azimuth) <= within), None)
        for f in frames
        if start <= f.time < end
    ]


def share_found(tracks):
    return np.mean([track is not None for track in tracks])


def numbers(frames):
    return {source.track for frame in frames for source in frame.sources}
