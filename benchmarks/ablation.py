"""Trains each network with each loss, on the same batches, and scores them."""

from pathlib import Path

import typer

from benchmarks.accuracy import SCENES, main_error, score_scenes
from benchmarks.common import print_table
from tdenet import train

MODELS = {"stereocrw": "{kind: stereocrw}", "pairnet": "{kind: pairnet}"}
LOSSES = {
    "one-moment": ["loss={kind: paper-walk}"],
    "two-moment": [
        "loss.moments=2",
        "loss.anchor=false",
        "loss.distance=0",
        "data.augment.shift=1",
    ],
    "anchored": [],
    "supervised": ["loss={kind: supervised, max_delay_ms: 3.5, distance: 5}"],
}


def main(
    simulation: Path, rooms: Path, speech: Path, data: Path, out: Path, steps: int = 800
) -> None:
    """Trains on DATA into OUT, and tests as `benchmarks.accuracy` does."""
    limits = [
        f"trainer.max_steps={steps}",
        "trainer.calibration_batches=0",
        "trainer.validation_batches=5",
    ]
    runs = {}
    for model, kind in MODELS.items():
        for loss, changes in LOSSES.items():
            overrides = [f"model={kind}", *changes, *limits]
            best = train("pairnet", data, out / f"{model}-{loss}", overrides=overrides)
            runs[model, loss] = best.with_name("last.ckpt")  # The best may be the untrained start.
    by_run = zip(runs, *score_scenes(simulation, rooms, speech, [*runs.values()]), strict=False)
    rows = ([*run, *(f"{main_error(s)[1].value:.2f}" for s in scores)] for run, *scores in by_run)
    print_table(["network", "loss", *SCENES], rows)


if __name__ == "__main__":
    typer.run(main)
