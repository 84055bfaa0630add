"""`tdenet simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import print_text
from tdenet.errors import TdenetError


def simulate(
    speech: Annotated[Path, typer.Argument(help="A folder of speech, or of any other sound.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the set.")],
    rt60: Annotated[
        list[float] | None,
        typer.Option(help="Nominal, in s. May be repeated.  [default: 0.1, 0.5]"),
    ] = None,
    samples: Annotated[int, typer.Option(help="Recordings for each RT60.")] = 600,
    seconds: Annotated[float, typer.Option(help="The length of each recording.")] = 3.0,
    seed: int = 0,
    faces: Annotated[
        bool, typer.Option("--faces", help="Two people at once, from folders with their faces.")
    ] = False,
    meetings: Annotated[
        int | None, typer.Option(metavar="N", help="A set for tracking, with N of each kind.")
    ] = None,
    mics: Annotated[str | None, options.MICS] = None,
) -> None:
    """Build a test set from your own speech: Chen et al.'s TDE-Simulation, or meetings."""
    rt60s = rt60 or ([0.5] if meetings is not None else [0.1] if faces else [0.1, 0.5])
    if meetings is not None:
        if faces or len(rt60s) > 1 or (samples, seconds) != (600, 3):
            raise TdenetError("meetings last 10 s, and take one RT60, no faces and no --samples")
        array = options.only_given(mics=mics)
        folder = tdenet.simulate_meetings(
            speech, out, meetings=meetings, rt60=rt60s[0], seed=seed, **array
        )
    elif mics:
        raise TdenetError("--mics is the array of --meetings; the other sets have their own pair")
    elif not faces:
        folder = tdenet.simulate(
            speech, out, rt60s=rt60s, samples=samples, seconds=seconds, seed=seed
        )
    elif len(rt60s) == 1 and seconds == 3:
        folder = tdenet.simulate_speakers(speech, out, rt60=rt60s[0], samples=samples, seed=seed)
    else:
        raise TdenetError("a set with faces has one RT60, and recordings of 2.55 s")
    print_text(folder)
