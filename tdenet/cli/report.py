"""`tdenet report`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import print_text


def report(
    sets: Annotated[
        list[Path], typer.Argument(metavar="SET...", help="Simulated or labelled sets.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets report.html, .json and .csv.")],
    method: options.Methods = None,
    limit: Annotated[
        int | None, typer.Option(min=6, help="The most recordings in a sweep.")
    ] = None,
    spacing_m: options.SpacingM = None,
    speed_m_s: options.SpeedMS = None,
    max_delay_ms: options.MaxDelayMs = 1.5,
    device: options.Device = "cpu",
) -> None:
    """Run the paper's tables and sweeps, and write them as JSON, CSV and one HTML page."""
    options.check_device(device)
    options.check_speed_has_spacing(speed_m_s, spacing_m)
    settings = options.only_given(methods=method)
    page = tdenet.write_report(
        sets,
        out,
        limit=limit,
        spacing=spacing_m,
        speed=speed_m_s,
        max_delay=max_delay_ms / 1000,
        device=device,
        **settings,
    )
    print_text(page)
