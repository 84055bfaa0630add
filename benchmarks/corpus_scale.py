"""Indexing time, loading time and a loader worker's own memory as a corpus grows. Linux only."""

import os
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
import typer
from torch.utils.data import DataLoader

from benchmarks.common import print_table
from tdenet.data.batches import Batches, BatchSettings
from tdenet.data.corpora import open_corpora

_ORIGINALS = 20


def plant(root: Path, files: int) -> Path:
    """Hard links to a few stereo files of 3 s, a hundred to a folder; a tenth of them are MP3."""
    rng, originals = np.random.default_rng(0), []
    for number in range(_ORIGINALS):
        originals.append(root / f"{number}.{'flac' if number % 10 else 'mp3'}")
        soundfile.write(originals[-1], rng.normal(0, 0.1, (48_000, 2)), 16_000)
    for number in range(files):
        original, folder = originals[number % _ORIGINALS], root / "corpus" / str(number // 100)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{number}{original.suffix}").hardlink_to(original)
    return root / "corpus"


def private_megabytes(batch: object) -> float:
    """Runs in the worker, in place of collation."""
    rollup = Path("/proc/self/smaps_rollup").read_text()
    return int(re.search(r"Private_Dirty: +(\d+)", rollup)[1]) / 1024


def measure(files: int, batches: int) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TDENET_CACHE"] = scratch
        corpus, times = plant(Path(scratch), files), [time.perf_counter()]
        for _ in range(2):
            corpora, _ = open_corpora(corpus, held_out=0.1)
            times.append(time.perf_counter())
        dataset = Batches(BatchSettings(), corpora, seed=0)
        options = {"sampler": range(batches), "num_workers": 1, "collate_fn": private_megabytes}
        memory = list(DataLoader(dataset, batch_size=None, **options))
        first, again, loading = np.diff([*times, time.perf_counter()])
    figures = f"{first:.1f}", f"{again:.1f}", f"{1000 * loading / batches:.0f}"
    return f"{files:,}", *figures, f"{memory[batches // 10]:.0f}", f"{memory[-1]:.0f}"


def main(batches: int = 200) -> None:
    torch.set_num_threads(1)
    header = ["files", "first index (s)", "cached (s)", "a batch (ms)"]
    header += ["worker after a tenth of the batches (MB)", "worker at the end (MB)"]
    print_table(header, (measure(files, batches) for files in (10_000, 100_000)))


if __name__ == "__main__":
    typer.run(main)
