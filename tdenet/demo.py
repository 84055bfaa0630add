"""The whole job in a few minutes, on voices that are synthesised on the spot."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve, get_window

from tdenet.data import RATE
from tdenet.data.synthetic import voice
from tdenet.estimators.loading import BASELINE_METHOD, DEFAULT_METHOD
from tdenet.evaluation.datasets.rooms import ROOMS, Placement
from tdenet.evaluation.datasets.tde_simulation import simulate
from tdenet.evaluation.delay.compare import Score, evaluate
from tdenet.io.atomic import StrPath, atomic_path
from tdenet.io.audio import write_wav
from tdenet.plots.delays import plot_delays
from tdenet.tasks.delay.estimate import estimate_delay
from tdenet.training.run import train

_WALK_SECONDS = 12  # There and back at about the pace of a walk.
_WALK_STEP = RATE // 10  # The voice gets a new room response for each window of the track.
_WALK_RT60, _WALK_SNR_DB = 0.5, 10  # The conditions of the paper's main table.


def run_demo(out: StrPath, minutes: float = 1.0) -> list[Score]:
    """Train a small StereoCRW for `minutes`, score it, and track a moving voice.

    Writes `model.safetensors`, `moving-source.wav` and `moving-source.png` to `out`.
    """
    out, rng = Path(out), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        for part, voices in (("train", 60), ("test", 15)):
            for number in range(voices):
                write_wav(work / part / f"{number}.wav", voice(6 * RATE, rng)[None], RATE)
        test_set = simulate(
            work / "test", work / "set", rt60s=[0.5], samples=round(20 + 40 * minutes)
        )
        model = train("demo", work / "train", work / "run", max_minutes=minutes)
        with atomic_path(out / model.name) as copy:
            copy.write_bytes(model.read_bytes())
        methods = [str(out / model.name), DEFAULT_METHOD, "gcc-phat", BASELINE_METHOD]
        scores = evaluate(test_set, methods)

    samples, truth = _walk_past(rng)
    write_wav(out / "moving-source.wav", samples, RATE)
    titles = {
        "GCC-PHAT as in the paper": (BASELINE_METHOD, False),
        "tdenet": (DEFAULT_METHOD, False),
        "tdenet with --track": (DEFAULT_METHOD, True),
    }
    tracks = {
        title: estimate_delay(samples, RATE, method=method, window=0.1, track=track).frames or ()
        for title, (method, track) in titles.items()
    }
    plot_delays(tracks, out / "moving-source.png", truth=truth)
    return scores


def _walk_past(rng: np.random.Generator) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """A voice that goes from left to right and back in a noisy room, and its true delay."""
    length = _WALK_SECONDS * RATE
    dry, wet = voice(length, rng), np.zeros((2, length + 2 * RATE))
    starts = np.arange(0, length - _WALK_STEP, _WALK_STEP)
    times = (starts + _WALK_STEP) / RATE
    places = [Placement(ROOMS[0], -65 * np.cos(2 * np.pi * t / _WALK_SECONDS), 2.0) for t in times]
    fade = get_window("hann", 2 * _WALK_STEP)
    for start, place in zip(starts, places, strict=True):
        piece = dry[None, start : start + len(fade)] * fade
        heard = fftconvolve(piece, place.response(_WALK_RT60)[:, :RATE], axes=1)
        wet[:, start : start + heard.shape[1]] += heard
    wet = wet[:, :length] + rng.normal(0, wet.std() * 10 ** (-_WALK_SNR_DB / 20), (2, length))
    samples = (0.9 * wet / np.abs(wet).max()).astype(np.float32)
    return samples, (times, np.array([place.delay for place in places]))
