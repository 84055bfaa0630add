"""`tdenet train`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import print_text


def train(
    recipe: Annotated[
        str, typer.Argument(help="pairnet-full, stereocrw, adapt, … or a YAML file.")
    ],
    data: options.Data,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The run's folder. A run in it resumes.")
    ],
    overrides: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]...", help="Changes, such as optimizer.lr=1e-3."),
    ] = None,
    sounds: options.Sounds = None,
    noise: options.Noise = None,
    max_minutes: Annotated[
        float | None, typer.Option(help="Fit the training into this time.")
    ] = None,
) -> None:
    """Train or fine-tune a model. Your audio needs no labels.

    Unless the recipe says otherwise, stereo is used as it is, and mono is put in simulated rooms.
    """
    from tdenet.training.signals import hold_signals, stop_signals

    # A rank that died of a signal while importing would leave the others waiting for it.
    with hold_signals(stop_signals()):
        from tdenet.io.progress import is_rank_zero

        model = tdenet.train(
            recipe,
            data,
            out,
            sounds=sounds or (),
            noise=noise or (),
            overrides=overrides or (),
            max_minutes=max_minutes,
        )
    if is_rank_zero():
        print_text(model)
