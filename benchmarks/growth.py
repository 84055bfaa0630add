"""Each command's time and peak memory at a usual size, and at ten times that."""

import contextlib
import re
import tempfile
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import print_table, run_command
from tdenet.data import RATE
from tdenet.data.synthetic import voice
from tdenet.evaluation.experiments.acoustics import simulate_free_field
from tdenet.io.audio import write_blocks, write_wav
from tdenet.io.geometry.presets import preset

_ARRAY = "circle:4:0.1"
_TINY = "data.rooms.count=100 trainer.calibration_batches=0 trainer.validation_batches=2"


# By the usual size. A command may need what those before it wrote.
_COMMANDS = {
    "delay --window 1, 6 min": "delay pair.wav --window 1",
    "direction --window 1, 30 s": f"direction array.wav --mics {_ARRAY} --window 1",
    "direction --hrtf, 1 min": "direction ears.wav --hrtf kemar",
    "locate, 30 s": f"locate array.wav --mics {_ARRAY}",
    "harmonics, 30 s": f"harmonics array.wav --mics {_ARRAY} --elevation-deg 0",
    "sync --aligned, 5 of 1 min": "sync 0.wav 1.wav 2.wav 3.wav 4.wav --aligned synced",
    "devices --aligned, 5 of 1 min": "devices 0.wav 1.wav 2.wav 3.wav 4.wav --aligned aligned",
    "library add, 10 tracks": "library add a.db voices",
    "library list, 10 tracks": "library list a.db",
    "identify --scan, 1 min": "identify a.db ears.wav --scan",
    "spatial encode, 30 s": "spatial encode scene.yaml a.mka",
    "spatial render, 30 s": "spatial render a.mka a.wav --layout headphones",
    "simulate, 20 recordings": "simulate voices --out set --samples {twenty} --rt60 0.3",
    "evaluate, 20 recordings": "evaluate set",
    "report, 20 recordings": "report set --out report --method gcc-phat",
    "train, 20 steps": "train stereocrw --data voices --out run trainer.max_steps={twenty} "
    + _TINY,
    "calibrate, 20 batches": "calibrate gcc-phat --data voices --out copy --batches {twenty}",
}


def _write_inputs(scale: int) -> None:
    """Synthetic voices in the current folder, at `scale` times the usual size."""

    def heard(mics: np.ndarray, seconds: int) -> list[np.ndarray]:
        places = rng.uniform([-4, -4, 0], [4, 4, 0], (scale * seconds // 3, 1, 3))
        return [simulate_free_field(voice(3 * RATE, rng)[None], place, mics) for place in places]

    rng = np.random.default_rng(0)
    for name, mics, seconds in (
        ("pair", "pair:0.2", 360),
        ("ears", "pair:0.2", 60),
        ("array", _ARRAY, 30),
    ):
        write_blocks(f"{name}.wav", heard(preset(mics), seconds), RATE, len(preset(mics)))
    for number, channel in enumerate(np.concatenate(heard(preset("circle:5:2"), 60), axis=1)):
        write_blocks(f"{number}.wav", [channel[None]], RATE, 1)
    for number in range(10 * scale):
        write_wav(f"voices/{number}.wav", voice(20 * RATE, rng)[None], RATE)
    moving = "{file: array.wav, azimuth_deg: 0, keyframes: [{time_s: 300, azimuth_deg: 720}]}"
    Path("scene.yaml").write_text(f"sources: [{moving}, {{file: array.wav, channel: 1}}]")


def main(only: str = "") -> None:
    """The times include the start of Python and PyTorch. --only takes a regular expression."""
    commands = {name: words for name, words in _COMMANDS.items() if re.search(only, name)}
    measured: dict[str, list[tuple[float, float]]] = {}
    for scale in (1, 10):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            _write_inputs(scale)
            for name, command in commands.items():
                measured.setdefault(name, []).append(
                    run_command(*command.format(twenty=20 * scale).split())[1:]
                )
    rows = (
        [name, *(f"{figure:.0f}" for figure in (seconds, more_seconds, mb, more_mb))]
        for name, ((seconds, mb), (more_seconds, more_mb)) in measured.items()
    )
    header = ["seconds", "seconds at ten times", "peak MB", "peak MB at ten times"]
    print_table(["command, and its usual size", *header], rows)


if __name__ == "__main__":
    typer.run(main)
