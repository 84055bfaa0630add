"""Rendered scenes, measured by tdenet's own localizers and by pyroomacoustics."""

import tempfile
from pathlib import Path

import numpy as np
import torch
import typer
import yaml
from pyroomacoustics.experimental import measure_rt60

from benchmarks.common import print_table
from tdenet import encode_spatial, estimate_direction, stream_spatial
from tdenet.evaluation.experiments.acoustics import simulate_free_field
from tdenet.io.audio import write_wav
from tdenet.io.geometry.presets import preset
from tdenet.ops.angles import unit_vectors

_RATE, _MICS = 44_100, preset("circle:4:0.03")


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


def _render(folder: Path, sound: np.ndarray, layout: str, source: dict, room: dict) -> np.ndarray:
    write_wav(folder / "sound.wav", sound[None], _RATE)
    scene = {"sources": [{"file": "sound.wav", **source}], "room": room}
    (folder / "scene.yaml").write_text(yaml.safe_dump(scene))
    file = encode_spatial(folder / "scene.yaml", folder / "scene.mka")
    return np.concatenate([block for block, _ in stream_spatial(file, layout)], axis=1)


def _error(folder: Path, sound: np.ndarray, layout: str, azimuth: float, diffuse: float) -> float:
    feeds = _render(folder, sound, layout, {"azimuth_deg": azimuth, "diffuse": diffuse}, {})
    if (speakers := _LAYOUTS[layout][0]) is None:
        result = estimate_direction(feeds, _RATE, hrtf="kemar")
    else:
        heard = simulate_free_field(feeds, speakers, _MICS, _RATE)
        result = estimate_direction(heard, _RATE, mics=_MICS, method="gcc-phat", band=(100, 1200))
    return abs((result.sources[0].azimuth_deg - azimuth + 180) % 360 - 180)


def main(trials: int = 24) -> None:
    """A second of noise at random azimuths, dry and with the default reverberation; then clicks."""
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for layout, (_, span) in _LAYOUTS.items():
            takes = [
                (rng.normal(0, 0.1, _RATE), a) for a in rng.uniform(-span, span, trials).tolist()
            ]
            errors = (
                [_error(Path(folder), sound, layout, azimuth, diffuse) for sound, azimuth in takes]
                for diffuse in (0, 0.1)
            )
            cells = [f"{np.mean(some):.1f}, {max(some):.1f}" for some in errors]
            misses = []
            for rt60 in (0.2, 0.5, 1.0, 2.0, 5.0):
                feeds = _render(
                    Path(folder), np.array([0.9]), layout, {"diffuse": 1}, {"rt60_s": rt60}
                )
                misses.append(100 * abs(measure_rt60(feeds[0], _RATE, decay_db=30) / rt60 - 1))
            rows.append([layout, *cells, f"{max(misses):.1f}"])
    print_table(["layout", "dry (°)", "with reverberation (°)", "worst RT60 error (%)"], rows)


if __name__ == "__main__":
    typer.run(main)
