"""The papers' experiments, which `tdenet experiment` runs too, as the tables of the docs."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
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


# Each figure of an experiment: its title, and how its values are written.
_DISTANCE_FIGURES = {
    "median_error": ("median error", "{:.1%}"),
    "third_quartile": ("upper quartile of the error", "{:.0%}"),
}
_HEAD_FIGURES = {
    "error_deg": ("mean error (°)", "{:.1f}"),
    "reversal_share": ("front-back reversals", "{:.1%}"),
    "corrected_error_deg": ("error with reversals mirrored (°)", "{:.1f}"),
}
_HARMONIC_FIGURES = {
    "joint_recall": ("joint recall", "{:.1%}"),
    "false_sources_a_frame": ("false sources in a frame", "{:.2f}"),
    "f0_rmse_hz": ("RMSE of f0 (Hz)", "{:.2f}"),
    "azimuth_rmse_deg": ("RMSE of the azimuth (°)", "{:.1f}"),
}
_HEAD_TITLES = [title for title, _ in _HEAD_FIGURES.values()]


def _cell(form: str, value: float) -> str:
    return form.format(value).replace("%", " %")


def _print_each_figure(records: Sequence[Figures], figures: Mapping[str, tuple[str, str]]) -> None:
    """A table for each of `figures`, with a row for each scene and a column for each method."""
    methods = [*dict.fromkeys(record.method for record in records)]
    for key, (title, form) in figures.items():
        rows = defaultdict(list)
        for record in records:
            rows[record.scene].append(_cell(form, record.figures[key]))
        print_table([title, *methods], ([scene, *cells] for scene, cells in rows.items()))


def _head_cells(figures: Mapping[str, float]) -> list[str]:
    return [_cell(form, figures[key]) for key, (_, form) in _HEAD_FIGURES.items()]


@app.command()
def distances(speech: Path, noise: Path, trials: int = 20) -> None:
    methods = "landmarks", "gcc-phat", "pairnet", "pairnet-label-free"
    records = tdenet.evaluate_distances(speech, noise, methods, trials=trials)
    _print_each_figure(records, _DISTANCE_FIGURES)


@app.command()
def hrtf_costs(sounds: Path, trials: int = 16) -> None:
    """The bundled head renders and localizes, with each cost."""
    records = tdenet.evaluate_hrtfs(sounds, trials=trials)
    by_cost = [replace(record, method=record.method.split(", ")[-1]) for record in records]
    _print_each_figure(by_cost, _HEAD_FIGURES)


@app.command()
def hrtf_heads(sounds: Path, heads: list[Path], trials: int = 16) -> None:
    """Each of HEADS renders, and is localized by itself and then by the bundled head."""
    options = {"costs": ["normalised"], "snrs_db": [20, 10, 0], "trials": trials}
    for title, listener in (("localized by itself", None), ("localized by `kemar`", "kemar")):
        rows = (
            [head.stem, record.scene, *_head_cells(record.figures)]
            for head in heads
            for record in tdenet.evaluate_hrtfs(sounds, [head], listener=listener, **options)
        )
        print_table([title, "noise", *_HEAD_TITLES], rows)


@app.command()
def hrtf_rooms(rooms: Path, speech: Path) -> None:
    """A second of speech at 20 dB through responses named as Surrey's are, heard by KEMAR."""
    corpus, rng, rows = Corpus.for_testing(speech), np.random.default_rng(0), []
    localizers = {
        cost: HrtfLocalizer(HrtfSet(), RATE, cost=cost, elevation_deg=0)
        for cost in ("normalised", "cross-channel")
    }
    for room in sorted(path for path in rooms.iterdir() if path.is_dir()):
        paths = find_audio(room) * 3
        truth = torch.tensor([-float(re.findall(r"(-?\d+)deg", path.name)[0]) for path in paths])
        clips = np.array(
            [
                add_noise(reverberant_excerpt(corpus, read_pair(path), 1, rng)[0], 20, rng)
                for path in paths
            ]
        )
        for cost, localizer in localizers.items():
            found, _ = angles_deg(localizer(torch.from_numpy(clips)).vectors[:, 0])
            rows.append([cost, room.name, *_head_cells(azimuth_errors(found, truth))])
    print_table(["cost", "room", *_HEAD_TITLES], sorted(rows, key=lambda row: row[0], reverse=True))


@app.command()
def harmonics(speech: Path, trials: int = 20) -> None:
    records = tdenet.evaluate_harmonics(tuple(METHODS), speech=speech, trials=trials)
    _print_each_figure(records, _HARMONIC_FIGURES)


_SHARES = {
    "right_share": "right track",
    "right_offset_share": "right track and offset",
    "right_change_share": "right track and change",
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
        title = f"query, among {len(opened.tracks()):,} tracks"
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
