"""The papers' experiments, which `tdenet experiment` runs too, as the tables of the docs."""

import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
import typer

import tdenet
from benchmarks.common import print_table
from tdenet.binaural import HrtfLocalizer, HrtfSet
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.datasets.clips import read_pair, reverberant_excerpt
from tdenet.evaluation.experiments.acoustics import add_noise
from tdenet.evaluation.experiments.binaural import azimuth_errors
from tdenet.evaluation.metrics import Figures
from tdenet.harmonics.estimate import METHODS
from tdenet.io.audio import find_audio
from tdenet.ops.angles import angles_deg

app = typer.Typer()


def _pivot(title: str, records: Sequence[Figures], cell: Callable[..., str]) -> None:
    methods, scenes = (
        [*dict.fromkeys(getattr(r, key) for r in records)] for key in ("method", "scene")
    )
    cells = {(record.scene, record.method): cell(*record.figures.values()) for record in records}
    names = [re.sub(r".*/|\.sofa", "", method) for method in methods]
    print_table([title, *names], ([scene, *(cells[scene, m] for m in methods)] for scene in scenes))


@app.command()
def distances(speech: Path, noise: Path, trials: int = 20) -> None:
    methods = "landmarks", "gcc-phat", "pairnet-label-free"
    records = tdenet.evaluate_distances(speech, noise, methods, trials=trials)
    _pivot(
        "scenario",
        records,
        lambda median, low, high: f"{100 * median:.1f} ({100 * low:.0f}–{100 * high:.0f})",
    )


def _errors(error: float, reversals: float, corrected: float) -> str:
    return f"{error:.1f}°, {100 * reversals:.1f} %, {corrected:.1f}°"


@app.command()
def hrtfs(sounds: Path, others: list[Path], trials: int = 16) -> None:
    """The bundled head with each cost; then OTHERS, each by itself and by the bundled head."""
    _pivot("matched", tdenet.evaluate_hrtfs(sounds, trials=trials), _errors)
    for title, listener in (("matched", None), ("heard by kemar", "kemar")):
        options = {"costs": ["normalised"], "snrs_db": [20, 10, 0], "trials": trials}
        _pivot(title, tdenet.evaluate_hrtfs(sounds, others, listener=listener, **options), _errors)


@app.command()
def hrtf_rooms(rooms: Path, speech: Path) -> None:
    """A second of speech at 20 dB through responses named as Surrey's are, heard by KEMAR."""
    corpus, rng, rows = Corpus.for_testing(speech), np.random.default_rng(0), []
    localizers = [
        HrtfLocalizer(HrtfSet(), RATE, cost=cost, elevation_deg=0)
        for cost in ("normalised", "cross-channel")
    ]
    for room in sorted(path for path in rooms.iterdir() if path.is_dir()):
        paths = find_audio(room) * 3
        truth = torch.tensor([-float(re.findall(r"(-?\d+)deg", path.name)[0]) for path in paths])
        clips = np.array(
            [
                add_noise(reverberant_excerpt(corpus, read_pair(path), 1, rng)[0], 20, rng)
                for path in paths
            ]
        )
        found = (
            angles_deg(localizer(torch.from_numpy(clips)).vectors[:, 0])[0]
            for localizer in localizers
        )
        rows.append([room.name, *(_errors(*azimuth_errors(f, truth).values()) for f in found)])
    print_table(["room", "normalised", "cross-channel"], rows)


@app.command()
def harmonics(speech: Path, trials: int = 20) -> None:
    records = tdenet.evaluate_harmonics(tuple(METHODS), speech=speech, trials=trials)
    _pivot(
        "scene",
        records,
        lambda recall, f0, angle, false: (
            f"{100 * recall:.1f} %, {f0:.2f} Hz, {angle:.1f}°, {false:.2f}"
        ),
    )


@app.command()
def library(
    music: Path,
    outside: Path,
    rooms: Path,
    speech: Path,
    noises: list[Path],
    trials: int = 1000,
    front_end: str = "mclt",
) -> None:
    """MUSIC is a folder of tracks, or a library. OUTSIDE holds tracks that are not in it."""
    with tempfile.TemporaryDirectory() as folder:
        opened = tdenet.Library(
            music if music.is_file() else Path(folder, "a.db"), create=True, front_end=front_end
        )
        for path in () if music.is_file() else find_audio(music):
            opened.add(path)
        records = tdenet.evaluate_library(
            opened.path, rooms, speech, noises, outside=outside, trials=trials
        )
        header = [
            f"{len(opened.tracks())} tracks, {front_end}",
            "right track",
            "and offset",
            "wrong track",
            "false matches",
        ]
    rows = ((record.scene, *record.figures.values()) for record in records)
    print_table(
        header,
        (
            [scene, *(f"{100 * s:.1f} %" for s in shares), f"{false} of {trials}"]
            for scene, *shares, false in rows
        ),
    )


if __name__ == "__main__":
    app()
