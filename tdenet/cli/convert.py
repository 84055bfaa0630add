"""`tdenet convert`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli.printer import print_text


def convert(
    weights: Annotated[str, typer.Argument(help="A published .pth.tar, or a checkpoint.")],
    out: Annotated[Path, typer.Argument(help="The .safetensors file to write.")],
) -> None:
    """Turn the weights published with StereoCRW, or a checkpoint, into a model file."""
    print_text(tdenet.convert_model(weights, out))
