"""The speed of indexing, and queries against a library that is filled up with distractors."""

import itertools
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import typer

from benchmarks.common import print_table, run_command
from tdenet import Library, identify
from tdenet.evaluation.experiments.identification import Condition, QuerySampler
from tdenet.fingerprint import database, timeline
from tdenet.fingerprint.entries import Entry, make_entry
from tdenet.fingerprint.hashes import track_hashes
from tdenet.fingerprint.peaks import BINS, FRAME_S, RATE
from tdenet.fingerprint.tracks import Addition, insert
from tdenet.io.atomic import atomic_path
from tdenet.io.audio import find_audio, write_wav
from tdenet.ops.landmarks import Peaks
from tdenet.pipeline.recording import open_recording

app = typer.Typer()
_BATCH = 250
_CHANGED_COUNT = 16  # A search over speeds takes much the same time for any query.


@app.command()
def indexing(music: Path, tracks: int = 20) -> None:
    """From samples at 16 kHz to a committed track, one track after another."""
    spent = seconds = 0.0
    with tempfile.TemporaryDirectory() as folder:
        library = Library(Path(folder, "library.db"), create=True)
        make_entry([torch.randn(1, RATE)], "mclt")  # Loads the compiled loops.
        for path in find_audio(music)[:tracks]:
            with open_recording(path) as recording:
                blocks = list(recording.mono(RATE))
            start = time.perf_counter()
            entry = make_entry(blocks, "mclt")
            with database.transaction(library.path, write=True) as db:
                insert(db, [Addition(path, bytes(path), entry, {})])
            spent, seconds = spent + time.perf_counter() - start, seconds + entry.duration
        size = library.path.stat().st_size / 2**20 / seconds * 3600
    print_table(
        ["minutes", "times real time", "MB an hour"],
        [[f"{seconds / 60:.0f}", f"{seconds / spent:.0f}", f"{size:.1f}"]],
    )


def _distractor(frames: np.ndarray, bins: np.ndarray, rng: np.random.Generator) -> Entry:
    """A real track's peaks backwards, in another key and tempo, and hashed like any others."""
    frames = np.rint((frames[-1] - frames[::-1]) * rng.uniform(0.75, 1.25)).astype(np.int64)
    bins = np.rint((bins[::-1] + rng.uniform(0, 1)) * 2 ** (rng.integers(-4, 5) / 12) - 0.5).astype(
        np.int64
    )
    order = np.lexsort((bins, frames))
    frames, bins = (column[order][bins[order] < BINS] for column in (frames, bins))
    heights = torch.from_numpy(0.5 + rng.exponential(0.7, len(bins)))
    peaks = Peaks(
        torch.zeros(len(bins), dtype=torch.long), *map(torch.from_numpy, (frames, bins)), heights
    )
    return Entry(frames[-1] * FRAME_S, frames, bins, *track_hashes(peaks))


def _fill(out: Path, tracks: int) -> None:
    """Add tracks that are tagged as distractors, until there are `tracks`."""
    with database.transaction(out) as db:
        real = [
            timeline.peaks_between(db, start, end - 1)
            for start, end in timeline.spans(db).astype(int).reshape(-1, 2).tolist()
        ]
    rng = np.random.default_rng(0)
    for first in range(len(real), tracks, _BATCH):
        additions = []
        for number in range(first, min(first + _BATCH, tracks)):
            entry, path = _distractor(*real[number % len(real)], rng), Path(f"/distractor-{number}")
            additions.append(Addition(path, bytes(path), entry, {"distractor": "yes"}))
        with database.transaction(out, write=True) as db:
            insert(db, additions)


def _milliseconds(library: Library, clips: list[np.ndarray], max_change: float) -> list[float]:
    """For each clip but the first, which loads the compiled loops."""
    times = []
    for clip in clips:
        start = time.process_time()
        identify(library, clip, RATE, max_speed_change=max_change)
        times.append(1000 * (time.process_time() - start))
    return times[1:]


@app.command()
def queries(
    music: Path, rooms: Path, speech: Path, out: Path, tracks: int = 7000, count: int = 300
) -> None:
    """Queries of 5 s at 6 dB: CPU time from samples to a match, and the command's memory.

    OUT gets real.db of MUSIC, and large.db with distractors too, unless they are there.
    """
    if not (out / "large.db").exists():
        real = Library(out / "real.db", create=True)
        for path in find_audio(music):
            real.add(path)
        with atomic_path(out / "large.db") as scratch:
            _fill(shutil.copyfile(real.path, scratch), tracks)
    rows, bare = [], run_command("library", "list", out / "real.db")[2]
    for path in (out / "real.db", out / "large.db"):
        library = Library(path)
        held = library.tracks()
        files = [track.path for track in held if "distractor" not in track.tags]
        drawn = QuerySampler(rooms, speech, ()).draw(
            files, Condition(5, 6), np.random.default_rng(0)
        )
        clips = [query.samples for query in itertools.islice(drawn, count + 1)]
        times, samples = _milliseconds(library, clips, 0), clips[-1]
        with tempfile.TemporaryDirectory() as folder:
            write_wav(clip := Path(folder, "clip.wav"), samples[None] / np.abs(samples).max(), RATE)
            megabytes = run_command("identify", path, clip, "--json")[2]
        figures = [
            statistics.median(times),
            np.quantile(times, 0.95),
            statistics.median(_milliseconds(library, clips[:_CHANGED_COUNT], 0.1)),
            megabytes,
            megabytes - bare,
            path.stat().st_size / 2**20,
        ]
        rows.append(
            [
                len(held),
                f"{sum(t.duration for t in held) / 3600:.0f}",
                *(f"{x:.0f}" for x in figures),
            ]
        )
    print_table(
        [
            "tracks",
            "hours",
            "median (ms)",
            "95th percentile (ms)",
            "median, any speed within 10 % (ms)",
            "peak MB",
            "over `library list`",
            "file (MB)",
        ],
        rows,
    )


if __name__ == "__main__":
    app()
