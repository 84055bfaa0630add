"""`tdenet report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import output


def report(
    sets: Annotated[
        list[Path], typer.Argument(metavar="SET...", help="Simulated or labelled sets.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets report.html, .json and .csv.")],
    method: output.Methods = None,
    limit: Annotated[
        int | None, typer.Option(min=6, help="The most recordings in a sweep.")
    ] = None,
    spacing_m: output.SpacingM = None,
    max_delay_ms: output.MaxDelayMs = 1.5,
    device: output.Device = "cpu",
) -> None:
    """Run the paper's tables and sweeps, and write them as JSON, CSV and one HTML page."""
    output.check_device(device)
    options: dict[str, Any] = {"methods": method} if method else {}
    options |= {"limit": limit, "spacing": spacing_m, "max_delay": max_delay_ms / 1000}
    print(output.printable(str(tdenet.write_report(sets, out, device=device, **options))))
