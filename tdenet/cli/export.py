"""`tdenet export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import output


def export(
    model: Annotated[str, typer.Argument(help="A shipped name, a model file or a checkpoint.")],
    out: Annotated[Path, typer.Argument(help="The .onnx or .pt2 file to write.")],
    rate_hz: Annotated[int, typer.Option(help="The sample rate that the graph takes.")] = 16_000,
    max_delay_ms: output.MaxDelayMs = 1.5,
    decode: output.DecodeName = None,
) -> None:
    """Write a method as one graph from samples to delay, for ONNX Runtime or torch.export."""
    options: dict[str, Any] = {"rate": rate_hz, "max_delay": max_delay_ms / 1000, "decode": decode}
    print(output.printable(str(tdenet.export_model(model, out, **options))))
