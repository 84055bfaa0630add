"""The papers' experiments, which `tdenet experiment` runs too, as the tables of the docs."""

import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
import typer
from scipy.stats import binomtest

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


_SHARES = {
    "right_share": "right track",
    "right_offset_share": "and offset",
    "right_change_share": "and change",
    "wrong_track_share": "wrong track",
}


def _library_of(files: Iterable[Path], folder: str, front_end: str) -> tdenet.Library:
    opened = tdenet.Library(Path(folder, "a.db"), create=True, front_end=front_end)
    for path in files:
        opened.add(path)
    return opened


@app.command()
def library(
    music: Path,
    outside: Path,
    rooms: Path,
    speech: Path,
    noises: list[Path],
    queries: str = "noisy",
    trials: int = 1000,
    outside_trials: int | None = None,
    front_end: str = "mclt",
) -> None:
    """MUSIC is a folder of tracks, or a library. OUTSIDE holds tracks that are not in it."""
    with tempfile.TemporaryDirectory() as folder:
        if music.is_file():
            opened = tdenet.Library(music, front_end=front_end)
        else:
            opened = _library_of(find_audio(music), folder, front_end)
        counts = {"trials": trials, "outside_trials": outside_trials}
        records = tdenet.evaluate_library(
            opened.path, rooms, speech, noises, outside=outside, queries=queries, **counts
        )
        title = f"{len(opened.tracks())} tracks, {front_end}"
    keys = [key for key in _SHARES if key in records[0].figures]
    rows = (
        [
            record.scene,
            *(f"{100 * record.figures[key]:.1f} %" for key in keys),
            f"{record.figures['false_matches']} of {outside_trials or trials}",
        ]
        for record in records
    )
    print_table([title, *(_SHARES[key] for key in keys), "false matches"], rows)


@app.command()
def front_ends(db: Path, rooms: Path, speech: Path, noises: list[Path], trials: int = 400) -> None:
    """The library DB, made with the MCLT, and its files with the STFT, on the same queries."""
    mclt, rows = tdenet.Library(db, front_end="mclt"), []
    with tempfile.TemporaryDirectory() as folder:
        stft = _library_of((track.path for track in mclt.tracks()), folder, "stft")
        for queries in ("noisy", "short"):
            both = (
                tdenet.evaluate_library(path, rooms, speech, noises, trials=trials, queries=queries)
                for path in (mclt.path, stft.path)
            )
            for pair in zip(*both, strict=True):
                named = np.array([record.trials["right_share"] for record in pair], bool)
                alone = (named & ~named[::-1]).sum(1)
                p_value = binomtest(alone[0], alone.sum()).pvalue if alone.any() else 1
                shares = (f"{100 * share:.1f} %" for share in named.mean(1))
                rows.append([pair[0].scene, *shares, *alone, f"{p_value:.2f}"])
    print_table(["right track", "MCLT", "STFT", "only MCLT", "only STFT", "p, sign test"], rows)


if __name__ == "__main__":
    app()
