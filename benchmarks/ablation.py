"""Trains each network with each loss, on the same batches, for `benchmarks.accuracy` to score."""

from pathlib import Path

import typer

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


def main(data: list[Path], out: Path, steps: int = 800) -> None:
    limits = [
        f"trainer.max_steps={steps}",
        "trainer.calibration_batches=0",
        "trainer.validation_batches=5",
    ]
    for model, kind in MODELS.items():
        for loss, changes in LOSSES.items():
            overrides = [f"model={kind}", *changes, *limits]
            print(train("pairnet", data, out / f"{model}-{loss}", overrides=overrides), flush=True)


if __name__ == "__main__":
    typer.run(main)
