"""Adapts the default model to unlabelled recordings of two rooms, and tests it in the others."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import print_table
from tdenet import evaluate, train
from tdenet.data.corpus import Corpus
from tdenet.evaluation.measured import measured_recordings
from tdenet.io.audio import write_wav

SNR_DB = 30


def main(rooms: Path, train_speech: Path, test_speech: Path, minutes: float = 3) -> None:
    """ROOMS has a folder for each room. The first and the third are adapted to."""
    folders = sorted(path for path in rooms.iterdir() if path.is_dir())
    rng, speech = np.random.default_rng(0), Corpus.for_testing(train_speech)
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        for number, folder in enumerate(folders):
            shutil.copytree(folder, work / ("seen" if number in (0, 2) else "unseen") / folder.name)
        recordings = measured_recordings(work / "seen", speech, repeats=5, seconds=5)
        for number, recording in enumerate(recordings):
            samples = recording.load()
            samples = samples + rng.normal(0, samples.std() * 10 ** (-SNR_DB / 20), samples.shape)
            write_wav(work / "recordings" / f"{number}.wav", samples, 16_000)
        adapted = train("adapt", work / "recordings", work / "run", max_minutes=minutes)
        methods = ["pairnet", str(adapted), "paper-gcc-phat"]
        scores = evaluate(work / "unseen", methods, speech=test_speech, lengths=[2048])
    rows = (
        (
            name,
            f"{s.mae_ms.value:.4f}",
            "{:.2f} ({:.2f}–{:.2f})".format(*s.mae_ratio),
            f"{s.within_share.value:.3f}",
        )
        for name, s in zip(["before", "after", "paper-gcc-phat"], scores, strict=True)
    )
    print_table(["model", "MAE (ms)", "ratio", "within 0.1 ms"], rows)


if __name__ == "__main__":
    typer.run(main)
