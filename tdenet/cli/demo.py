"""`tdenet demo`."""

from pathlib import Path
from typing import Annotated

import typer

from tdenet.cli import output
from tdenet.cli.evaluate import print_scores


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("demo"),
    minutes: Annotated[float, typer.Option(min=0.01, max=60, help="Training time.")] = 1.0,
) -> None:
    """Simulate scenes, train a small StereoCRW, score it, and plot a moving source."""
    from tdenet.demo import run_demo

    print_scores(run_demo(out, minutes))
    print(
        output.printable(
            f"A moving source, tracked by the shipped model: {out / 'moving-source.png'}"
        )
    )
