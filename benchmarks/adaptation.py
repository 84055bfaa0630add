"""Adapts the default model to unlabelled stereo, and tests it in rooms that it has not heard."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import print_table, with_interval
from tdenet import evaluate, train
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.loading import BASELINE_METHOD, DEFAULT_METHOD
from tdenet.evaluation.datasets.clips import CleanRecording
from tdenet.evaluation.datasets.measured import measured_recordings
from tdenet.io.audio import find_audio, write_wav

SNR_DB = 30


def main(
    simulation: Path,
    rooms: Path,
    train_speech: Path,
    test_speech: Path,
    music: Path,
    minutes: float = 2,
) -> None:
    """ROOMS has a folder for each room. The first and the third are adapted to."""
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        for number, folder in enumerate(sorted(path for path in rooms.iterdir() if path.is_dir())):
            shutil.copytree(folder, work / ("seen" if number in (0, 2) else "unseen") / folder.name)
        everyone = Corpus.for_testing(train_speech)
        record(measured_recordings(work / "seen", everyone, repeats=5, seconds=5), work / "rooms")
        responses = find_audio(work / "seen")
        one_place = responses[len(responses) // 8]
        one_talker = Corpus.for_testing(find_audio(train_speech)[0])
        record(measured_recordings(one_place, one_talker, repeats=40, seconds=5), work / "chair")

        corpora = {
            "two measured rooms": work / "rooms",
            "one talker who never moves": work / "chair",
            "stereo music": music,
        }
        models = [
            train("adapt", corpus, work / f"run-{number}", max_minutes=minutes)
            for number, corpus in enumerate(corpora.values())
        ]
        methods = [DEFAULT_METHOD, *models, BASELINE_METHOD]
        simulated = evaluate(simulation, methods, rt60s=[0.5])
        measured = evaluate(work / "unseen", methods, speech=test_speech, lengths=[2048])
    by_model = zip(["nothing", *corpora], simulated, measured, strict=False)
    rows = ([name, *(with_interval(s.mae_ratio) for s in scores)] for name, *scores in by_model)
    print_table(["adapted to", "reverberant", "the other two measured rooms"], rows)


def record(recordings: Iterable[CleanRecording], folder: Path) -> None:
    """Write the recordings as a user would have them: with a little noise, and no labels."""
    rng = np.random.default_rng(0)
    for number, recording in enumerate(recordings):
        samples = recording.load()
        noise = rng.normal(0, samples.std() * 10 ** (-SNR_DB / 20), samples.shape)
        write_wav(folder / f"{number}.wav", samples + noise, RATE)


if __name__ == "__main__":
    typer.run(main)
