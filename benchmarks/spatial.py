"""Rendered scenes, measured by tdenet's own localizers and by pyroomacoustics; and speed."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import typer
import yaml
from pyroomacoustics.experimental import measure_rt60
from scipy.signal import fftconvolve

from benchmarks.common import print_table, race
from tdenet import encode_spatial, estimate_direction, stream_spatial
from tdenet.binaural import HrtfSet
from tdenet.evaluation.experiments.acoustics import simulate_free_field
from tdenet.io.audio import write_wav
from tdenet.io.geometry.presets import preset
from tdenet.ops.angles import unit_vectors

_RATE, _MICS = 44_100, preset("circle:4:0.03")
_TIMED_S, _TURN_DEG_S, _BLOCK = 20, 90, _RATE // 50


def _ring(*azimuths: float) -> np.ndarray:
    return 2 * unit_vectors(torch.tensor(azimuths).double(), torch.zeros(1)).numpy()


# Each with its speakers, and the azimuths that they span.
_LAYOUTS = {
    "headphones": (None, 180),
    "stereo": (_ring(30, -30), 30),
    "5.1": (_ring(30, -30, 0, 0, 110, -110), 180),
    "ring:10": (preset("circle:10:2"), 180),
    "line:5:0.8": (preset("line:5:0.8") + np.array([2, 0, 0]), 38),
}


def _encode(folder: Path, sound: np.ndarray, source: dict, room: dict) -> Path:
    write_wav(folder / "sound.wav", sound[None], _RATE)
    scene = {"sources": [{"file": "sound.wav", **source}], "room": room}
    (folder / "scene.yaml").write_text(yaml.safe_dump(scene))
    return encode_spatial(folder / "scene.yaml", folder / "scene.mka")


def _play(file: Path, layout: str) -> np.ndarray:
    return np.concatenate([block for block, _ in stream_spatial(file, layout)], axis=1)


def _render(folder: Path, sound: np.ndarray, layout: str, source: dict, room: dict) -> np.ndarray:
    return _play(_encode(folder, sound, source, room), layout)


def _error(folder: Path, sound: np.ndarray, layout: str, azimuth: float, diffuse: float) -> float:
    feeds = _render(folder, sound, layout, {"azimuth_deg": azimuth, "diffuse": diffuse}, {})
    if (speakers := _LAYOUTS[layout][0]) is None:
        result = estimate_direction(feeds, _RATE, hrtf="kemar")
    else:
        heard = simulate_free_field(feeds, speakers, _MICS, _RATE)
        result = estimate_direction(heard, _RATE, mics=_MICS, method="gcc-phat", band=(100, 1200))
    return abs((result.sources[0].azimuth_deg - azimuth + 180) % 360 - 180)


def _scipy_blocks(sound: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The textbook's way: filter each block by the old and the new response, and crossfade."""
    taps, fade, blocks = responses.shape[-1], np.linspace(0, 1, _BLOCK, dtype=np.float32), []
    padded = np.pad(sound, (taps - 1, 0))[None]
    for number in range(len(responses) - 1):
        part = padded[:, number * _BLOCK :][:, : _BLOCK + taps - 1]
        old, new = (fftconvolve(part, responses[number + k], "valid", axes=1) for k in (0, 1))
        blocks.append(old + fade * (new - old))
    return np.concatenate(blocks, axis=1)


def _print_speed(folder: Path, rounds: int) -> None:
    """A source that circles, rises and recedes, so that no block has the last one's direction."""
    sound = np.random.default_rng(0).normal(0, 0.1, _TIMED_S * _RATE).astype(np.float32)
    end = {"azimuth_deg": _TURN_DEG_S * _TIMED_S, "elevation_deg": 40, "distance_m": 3}
    file = _encode(folder, sound, {"keyframes": [{"time_s": _TIMED_S, **end}]}, {})
    progress = torch.linspace(0, 1, len(sound) // _BLOCK + 1)
    path = unit_vectors(end["azimuth_deg"] * progress, end["elevation_deg"] * progress)
    responses = HrtfSet().response(path.numpy(), _RATE)
    baseline = "SciPy's fftconvolve, block by block"
    runners = {
        baseline: lambda: _scipy_blocks(sound, responses),
        "headphones": lambda: _play(file, "headphones"),
        "5.1": lambda: _play(file, "5.1"),
    }
    seconds = race(runners, rounds, time.process_time)
    print_table(
        ["moving source", "times real time", "times the speed of SciPy"],
        (
            [name, f"{_TIMED_S / s:.0f}", f"{seconds[baseline] / s:.1f}"]
            for name, s in seconds.items()
        ),
    )


def main(trials: int = 24, seed: int = 0, rounds: int = 5) -> None:
    """A second of noise at random azimuths, dry and with the default reverberation; then clicks."""
    rng, direction_rows, decay_rows = np.random.default_rng(seed), [], []
    with tempfile.TemporaryDirectory() as folder:
        for layout, (_, span) in _LAYOUTS.items():
            takes = [
                (rng.normal(0, 0.1, _RATE), a) for a in rng.uniform(-span, span, trials).tolist()
            ]
            errors = (
                [_error(Path(folder), sound, layout, azimuth, diffuse) for sound, azimuth in takes]
                for diffuse in (0, 0.1)
            )
            cells = [f"{figure:.1f}" for some in errors for figure in (np.mean(some), max(some))]
            direction_rows.append([layout, *cells])
            misses = []
            for rt60 in (0.2, 0.5, 1.0, 2.0, 5.0):
                feeds = _render(
                    Path(folder), np.array([0.9]), layout, {"diffuse": 1}, {"rt60_s": rt60}
                )
                misses.append(100 * abs(measure_rt60(feeds[0], _RATE, decay_db=30) / rt60 - 1))
            decay_rows.append([layout, f"{max(misses):.1f} %"])
        header = [
            "dry, mean",
            "dry, worst",
            "with reverberation, mean",
            "with reverberation, worst",
        ]
        print_table(["error of the azimuth (°)", *header], direction_rows)
        print_table(["layout", "worst error of the RT60"], decay_rows)
        _print_speed(Path(folder), rounds)


if __name__ == "__main__":
    typer.run(main)
