"""`track_harmonics` with the tracker and without: its tracks, on simulated and real sound."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import typer
from scipy.signal import fftconvolve

import tdenet
from benchmarks.common import print_table
from benchmarks.real_talkers import print_tallies, read_aira, read_multi_ssl
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments import harmonic_scenes
from tdenet.evaluation.experiments.acoustics import add_noise, room_responses
from tdenet.evaluation.experiments.harmonic_scenes import MICS, Truth, voices_in_a_room
from tdenet.evaluation.experiments.harmonics import score_tracks, tracks_of_stretches
from tdenet.ops.angles import wrap_deg

app = typer.Typer(add_completion=False)

_METHODS = ["vss", "vss-paper"]
_ROOM, _RT60, _CENTRE, _DISTANCE_M, _SNR_DB = (6.0, 5.0, 3.0), 0.5, (2.7, 2.4, 1.2), 1.5, 30
_LATENCY = 110  # Samples from the source to the array, with those that the simulator adds.
_NOTE_SECONDS = {"notes of 0.35 s": 0.35, "notes of 1.3 s": 1.3, "a hum": 10.0}


@app.command()
def voices(speech: Path, trials: int = 20) -> None:
    """The scenes of `tdenet experiment harmonics --speech`."""
    corpus, rows = Corpus.for_testing(speech), []
    for count, name in enumerate(["one voice", "two voices"], 1):
        stretches, tracks = defaultdict(list), defaultdict(int)
        for trial in range(trials):
            audio, truths = voices_in_a_room(corpus, count, np.random.default_rng([0, trial]))
            for method in _METHODS:
                result = tdenet.track_harmonics(
                    audio, harmonic_scenes.RATE, mics=MICS, method=method, elevation_deg=0
                )
                stretches[method] += tracks_of_stretches(result, truths)
                tracks[method] += len({s.track for frame in result.frames for s in frame.sources})
        for method in _METHODS:
            counts = _one_several_none(stretches[method])
            rows.append([name, method, *counts, count * trials, tracks[method]])
    header = ["stretches with one track", "with several", "with none", "talkers", "all tracks"]
    print_table(["scene", "method", *header], rows)


@app.command()
def real(triangle: Path, array: Path) -> None:
    """A track is a talker's if its median azimuth is within 10° of that talker."""
    sets = {"AIRA": read_aira(triangle), "Multi_SSL": read_multi_ssl(array)}
    header = ["talkers", "with one track", "with several", "with none", "tracks of no talker"]
    print_tallies(sets, tdenet.track_harmonics, _METHODS, _tally, header)


def _tally(result: tdenet.HarmonicsResult, talkers: Sequence[float]) -> list[int]:
    errors = defaultdict(list)
    for frame in result.frames:
        for source in frame.sources:
            errors[source.track].append(wrap_deg(source.azimuth_deg - torch.tensor(talkers)).abs())
    medians = [np.median(track, axis=0) for track in errors.values()]
    is_near = np.reshape(medians, (-1, len(talkers))) <= 10
    return [len(talkers), *_one_several_none(is_near.sum(0)), (~is_near.any(1)).sum()]


def _one_several_none(counts: Sequence[int]) -> list[int]:
    none, one, several = np.bincount(np.minimum(counts, 2), minlength=3)
    return [one, several, none]


@app.command()
def notes(trials: int = 10) -> None:
    """Three seconds of an instrument with twelve harmonics, at the paper's array in a room."""
    rng, figures = np.random.default_rng(0), defaultdict(list)
    for azimuth in rng.uniform(0, 2 * np.pi, trials):
        place = _CENTRE + _DISTANCE_M * np.array([np.cos(azimuth), np.sin(azimuth), 0])
        responses = room_responses(_ROOM, _RT60, place, _CENTRE + MICS)
        for name, seconds in _NOTE_SECONDS.items():
            audio, truth = _played(seconds, responses, np.degrees(azimuth), rng)
            for method in _METHODS:
                result = tdenet.track_harmonics(
                    audio, RATE, mics=MICS, method=method, elevation_deg=0
                )
                figures[name, method].append(score_tracks(result, [truth]))
    rows = ([*sound_and_method, *_cells(trials)] for sound_and_method, trials in figures.items())
    print_table(["sound", "method", "joint recall", "false sources in a frame"], rows)


def _played(
    note_seconds: float, responses: np.ndarray, azimuth_deg: float, rng: np.random.Generator
) -> tuple[np.ndarray, Truth]:
    """Random notes of two octaves, from when they have sounded for a second."""
    note = (np.arange(4 * RATE) / RATE / note_seconds).astype(int)
    f0 = (110 * 2 ** (rng.integers(24, size=note[-1] + 1) / 12))[note]
    phase = 2 * np.pi * np.cumsum(f0) / RATE
    sound = sum(np.sin(k * phase + rng.uniform(0, 2 * np.pi)) / k for k in range(1, 13))
    heard = fftconvolve(sound[None], responses, axes=1)[:, RATE : len(sound)]
    truth = Truth(
        lambda time: f0[(RATE * (time + 1)).astype(int) - _LATENCY],
        lambda time: azimuth_deg + 0 * time,
    )
    return add_noise(heard, _SNR_DB, rng), truth


def _cells(trials: Sequence[dict[str, float]]) -> list[str]:
    recall, false = (
        np.mean([trial[key] for trial in trials])
        for key in ("joint_recall", "false_sources_a_frame")
    )
    return [f"{100 * recall:.0f} %", f"{false:.2f}"]


if __name__ == "__main__":
    app()
