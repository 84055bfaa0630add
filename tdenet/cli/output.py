"""What the commands share: options, and printing users' text as plain text."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from tdenet.errors import TdenetError

Json = Annotated[bool, typer.Option("--json", help="Print JSON, one line for each result.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
MaxDelayMs = Annotated[float, typer.Option(help="Search this far on each side of zero.")]
DecodeName = Annotated[
    str | None,
    typer.Option("--decode", help="peak, mean, median or mode.  [default: the method's own]"),
]
Methods = Annotated[
    list[str] | None,
    typer.Option(help="May be repeated.  [default: pairnet, gcc-phat, paper-gcc-phat]"),
]
SpacingM = Annotated[float | None, typer.Option(help="Between the microphones, for angle labels.")]
Device = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, mps.")]
Data = Annotated[
    list[Path], typer.Option(metavar="DIR", help="A folder of audio. May be repeated.")
]
Sounds = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="DIR", help="Music or everyday sounds, mixed to mono and placed in rooms."
    ),
]
Noise = Annotated[list[Path] | None, typer.Option(metavar="DIR", help="Background noise.")]
Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Audio or video.")]
Method = Annotated[str, typer.Option(help="A shipped name, such as pairnet, or a model file.")]
Face = Annotated[
    str | None, typer.Option(metavar="IMAGE", help="Find this person, by an audio-visual model.")
]
MICS = typer.Option(
    metavar="CSV", help="x,y,z in metres for each channel, or a preset such as circle:6:0.05."
)
Channels = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="The microphones' channels from 0, such as 1,2,3,4."),
]
BandHz = Annotated[
    tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Use this band only.")
]
TemperatureC = Annotated[float, typer.Option(help="Of the air.")]
ElevationDeg = Annotated[
    float | None, typer.Option(help="Search the azimuth alone, at this elevation.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")
]


def channel_list(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise TdenetError(f"--channels takes numbers such as 1,2,3,4, not {text!r}") from error


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would obey or cannot show."""
    return _encodable("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text))


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def report(kind: str, message: str) -> None:
    """One line on standard error."""
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def report_failure(file: str, error: TdenetError) -> str:
    """Report that one input failed, and return the cause without its name."""
    cause = str(error).removeprefix(f"{'<stdin>' if file == '-' else file}: ")
    report("error", f"{file}: {cause}")
    return cause


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record), flush=True)


def print_csv(values: Iterable[object]) -> None:
    from tdenet.io.tables import csv_line

    print(_encodable(csv_line(values)), end="", flush=True)


def print_row(cells: Sequence[str], widths: Sequence[int]) -> None:
    """A table row. A negative width aligns its cell to the left."""
    padded = (
        printable(cell).ljust(-width) if width < 0 else printable(cell).rjust(width)
        for cell, width in zip(cells, widths, strict=True)
    )
    print("  ".join(padded).rstrip(), flush=True)


def check_one_format(*chosen: bool) -> None:
    if sum(chosen) > 1:
        raise TdenetError("choose one output format")


def check_device(name: str) -> None:
    import torch

    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise TdenetError(f"the device {name!r} is not available") from error
