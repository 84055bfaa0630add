"""`tdenet spatial`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli.printer import print_text

app = typer.Typer(help="Store sounds with their places, and play them back.", no_args_is_help=True)


@app.command()
def encode(
    scene: Annotated[Path, typer.Argument(help="A YAML file of sources and where they are.")],
    out: Annotated[Path, typer.Argument(help="The .mka file to write.")],
) -> None:
    """Write a scene and its sounds as one file, which a player of Matroska plays in stereo."""
    print_text(tdenet.encode_spatial(scene, out))


@app.command()
def render(
    file: Annotated[Path, typer.Argument(help="What tdenet spatial encode wrote.")],
    out: Annotated[Path, typer.Argument(help="The .wav file to write.")],
    layout: Annotated[
        str,
        typer.Option(
            help="stereo, 5.1, headphones, ring:COUNT, line:COUNT:SPACING, or a CSV of x,y,z."
        ),
    ] = "stereo",
    hrtf: Annotated[
        str | None,
        typer.Option(
            metavar="SOFA", help="Render for headphones with this head.  [default: kemar]"
        ),
    ] = None,
    diffuse_channel: Annotated[
        bool,
        typer.Option("--diffuse-channel", help="Give the reverberation a last channel of its own."),
    ] = False,
) -> None:
    """Render a spatial file for loudspeakers or headphones."""
    layout = "headphones" if hrtf and layout == "stereo" else layout
    written = tdenet.render_spatial(
        file, out, layout, hrtf=hrtf or "kemar", diffuse_channel=diffuse_channel
    )
    print_text(written)
