"""`tdenet calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import print_text


def calibrate(
    method: Annotated[str, typer.Argument(help="A shipped name, a model file or a checkpoint.")],
    data: options.Data,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The model file to write.")],
    sounds: options.Sounds = None,
    noise: options.Noise = None,
    batches: Annotated[int, typer.Option(min=1, help="Batches of up to 64 clips.")] = 1000,
) -> None:
    """Fit a method's confidence on audio that is mixed to mono and placed in simulated rooms."""
    path = tdenet.calibrate(
        method, data, out, sounds=sounds or (), noise=noise or (), batches=batches
    )
    print_text(path)
