"""Where a model is worst against `gcc-phat`, over SNR, RT60, length and kind of source."""

import itertools
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import print_table
from tdenet import load_estimator
from tdenet.data.corpus import Corpus
from tdenet.evaluation.datasets.clips import (
    CleanRecording,
    Condition,
    reverberant_excerpt,
    sample_starts,
)
from tdenet.evaluation.datasets.rooms import ROOMS, Placement
from tdenet.evaluation.delay.compare import compare
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search

RT60S, SNRS_DB = (0.1, 0.5, 0.9), (-10, 0, 10, 30)
CLIPS_A_RECORDING = {1024: 6, 8000: 2, 64_000: 1}


def main(sources: list[Path], method: str = "pairnet", places: int = 45) -> None:
    """Each of SOURCES is a folder of one kind of sound."""
    rng = np.random.default_rng(0)
    models = {m: DelayModel(load_estimator(m), Search(16_000)) for m in (method, "gcc-phat")}
    placements = [Placement.random(ROOMS[number % 3], rng) for number in range(places)]
    responses = {rt60: [place.response(rt60) for place in placements] for rt60 in RT60S}
    cells = []
    for source in sources:
        corpus = Corpus.for_testing(source)
        for rt60, (length, count) in itertools.product(RT60S, CLIPS_A_RECORDING.items()):
            recordings = []
            for place, response in zip(placements, responses[rt60], strict=True):
                samples, starts = reverberant_excerpt(corpus, response, 5, rng)
                starts = [start for start in starts if start + length <= samples.shape[1]]
                recordings.append(
                    CleanRecording(samples.view, place.delay, sample_starts(starts, count, rng), "")
                )
            for snr in SNRS_DB:
                ours, theirs = compare(models, recordings, "", Condition(length, snr))
                errors = ours.mae_ms.value, theirs.mae_ms.value
                cells.append((errors[0] - errors[1], source.name, rt60, snr, length, *errors))
    means = np.mean([cell[-2:] for cell in cells], axis=0)
    row = [len(cells), *(f"{mean:.3f}" for mean in means), f"{max(cells)[0]:+.3f}"]
    print_table(
        [
            "cells",
            f"{method}, mean MAE (ms)",
            "gcc-phat, mean MAE (ms)",
            "worst cell: MAE less gcc-phat's (ms)",
        ],
        [row],
    )


if __name__ == "__main__":
    typer.run(main)
