"""`tdenet export`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import print_text


def export(
    model: Annotated[str, typer.Argument(help="A shipped name, a model file or a checkpoint.")],
    out: Annotated[Path, typer.Argument(help="The .onnx or .pt2 file to write.")],
    rate_hz: Annotated[int, typer.Option(help="The sample rate that the graph takes.")] = 16_000,
    max_delay_ms: options.MaxDelayMs = 1.5,
    decode: options.DecodeName = None,
) -> None:
    """Write a method as one graph from samples to delay, for ONNX Runtime or torch.export.

    That of tracknet takes a frame and its state, and gives the activities and the next state.
    """
    settings = options.only_given(decode=decode)
    max_delay = max_delay_ms / 1000
    print_text(tdenet.export_model(model, out, rate=rate_hz, max_delay=max_delay, **settings))
