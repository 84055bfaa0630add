"""Left or right in measured rooms, and the error on a clean fractional delay."""

import re
from pathlib import Path

import numpy as np
import torch
import typer

from benchmarks.common import print_table
from tdenet import estimate_delay, load_estimator
from tdenet.data.corpus import Corpus
from tdenet.evaluation.datasets.clips import (
    CleanRecording,
    Condition,
    cut_clips,
    reverberant_excerpt,
    sample_starts,
)
from tdenet.evaluation.datasets.measured import read_response
from tdenet.io.audio import find_audio
from tdenet.ops import fractional_delay
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search

RATE, MIN_ANGLE = 16_000, 15


@torch.no_grad()
def main(rooms: Path, speech: Path, methods: list[str]) -> None:
    """ROOMS holds responses with names such as `…_-30deg…`, where negative is left."""
    rng, corpus, recordings = np.random.default_rng(0), Corpus.for_testing(speech), []
    for path in find_audio(rooms):
        if abs(angle := int(re.search(r"(-?\d+)deg", path.name)[1])) >= MIN_ANGLE:
            response, _ = read_response(path)
            for _ in range(4):
                samples, starts = reverberant_excerpt(corpus, response, 3, rng)
                recordings.append(
                    CleanRecording(samples.view, -angle, sample_starts(starts, 3, rng), "")
                )
    batches = list(cut_clips(recordings, Condition(RATE // 2, snr_db=20)))

    clean = []
    for number in range(100):
        source = torch.from_numpy(corpus.excerpt(RATE, rng)[0]) if number % 2 else torch.randn(RATE)
        delay = rng.uniform(-23, 23)
        clean.append((torch.stack([source, fractional_delay(source, delay)])[:, 200:-200], delay))

    rows = []
    for method in methods:
        estimator = load_estimator(method)
        model = DelayModel(estimator, Search(RATE))
        right = np.concatenate([model(b.audio).delay.numpy() * b.delays > 0 for b in batches])
        errors = [abs(estimate_delay(x, RATE, method=estimator).delay * RATE - d) for x, d in clean]
        rows.append((method, f"{right.mean():.2%} of {len(right)}", f"{max(errors):.3f}"))
    print_table(["method", "right side", "worst clean error (samples)"], rows)


if __name__ == "__main__":
    typer.run(main)
