"""`tdenet serve`."""

from typing import Annotated

import typer

import tdenet
from tdenet.cli import options


def serve(
    db: options.Database,
    host: Annotated[str, typer.Option(help="Anyone who can reach it may ask.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="0 takes any free one.")] = 8000,
) -> None:
    """Identify clips, and serve tracks' information and spatial files, over HTTP."""
    tdenet.serve(db, host=host, port=port)
