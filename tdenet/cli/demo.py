"""`tdenet demo`."""

from pathlib import Path
from typing import Annotated

import typer

from tdenet.cli.printer import Printer, print_text


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("demo"),
    minutes: Annotated[float, typer.Option(min=0.01, max=60, help="Training time.")] = 1.0,
) -> None:
    """Simulate scenes, train a small StereoCRW, score it, and plot a moving source."""
    from tdenet.demo import run_demo

    Printer().scores(run_demo(out, minutes))
    print_text(f"A moving source, tracked by the shipped model: {out / 'moving-source.png'}")
