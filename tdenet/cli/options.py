"""The options that several commands share, and their checks."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from tdenet.cli.inputs import STDIN
from tdenet.errors import TdenetError

# Which recording to read, and which part of it.
FILES = typer.Argument(
    metavar="FILE...",
    help="Audio or video; - is stdin. Mono files, one for each microphone, are one recording.",
)
Files = Annotated[list[str], FILES]
Raw = Annotated[
    str | None,
    typer.Option(
        metavar="FORMAT:RATE:CHANNELS", help="Read samples with no header, such as s16le:16000:4."
    ),
]
Start = Annotated[float | None, typer.Option(metavar="S", help="Begin at this second.")]
End = Annotated[float | None, typer.Option(metavar="S", help="Stop at this second.")]
Window = Annotated[
    float | None, typer.Option(metavar="S", help="Also answer for each window of this length.")
]
Hop = Annotated[
    float | None, typer.Option(metavar="S", help="Between windows.  [default: the window]")
]
Channels = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="The microphones' channels from 0, such as 1,2,3,4."),
]
BandHz = Annotated[
    tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Use this band only.")
]

# Where the microphones are, and what the sound travels through.
MICS = typer.Option(
    metavar="GEOMETRY",
    help="A table of x,y,z in metres, Acoular's XML, an ODAS configuration, or a preset such as "
    "circle:6:0.05 or respeaker-usb.",
)
Sphere = Annotated[
    bool, typer.Option("--sphere", help="The microphones lie on a rigid sphere, or on a head.")
]
SpacingM = Annotated[float | None, typer.Option(help="Between the microphones, for angle labels.")]
TemperatureC = Annotated[float, typer.Option(help="Of the air.")]
SpeedMS = Annotated[
    float | None, typer.Option(help="The speed of sound, if not in air: about 1480 in water.")
]

# How to estimate.
Method = Annotated[str, typer.Option(help="A shipped name, such as pairnet, or a model file.")]
Methods = Annotated[
    list[str] | None,
    typer.Option(help="May be repeated.  [default: pairnet, gcc-phat, paper-gcc-phat]"),
]
Face = Annotated[
    str | None, typer.Option(metavar="IMAGE", help="Find this person, by an audio-visual model.")
]
MaxDelayMs = Annotated[float, typer.Option(help="Search this far on each side of zero.")]
ElevationDeg = Annotated[
    float | None, typer.Option(help="Search the azimuth alone, at this elevation.")
]
DecodeName = Annotated[
    str | None,
    typer.Option("--decode", help="peak, mean, median or mode.  [default: the method's own]"),
]
Device = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, mps.")]

# What to train on, or to search in.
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
Database = Annotated[Path, typer.Argument(metavar="DB", help="The library's file.")]

# How to give the results.
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one line for each result.")]
JsonFrames = Annotated[
    bool, typer.Option("--json-frames", help="Print a JSON line for each frame as it ends.")
]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")
]


def only_given(**values: Any) -> dict[str, Any]:
    """The keyword arguments that have a value, so that the others keep their defaults."""
    return {name: value for name, value in values.items() if value}


def channel_list(text: str | None) -> list[int] | None:
    """The numbers in `--channels`."""
    if text is None:
        return None
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise TdenetError(f"--channels takes numbers such as 1,2,3,4, not {text!r}") from error


def sound_speed(context: typer.Context, temperature_c: float, speed_m_s: float | None) -> float:
    """In metres a second, from `--temperature-c` or `--speed-m-s`."""
    from tdenet.air import speed_of_sound

    source = context.get_parameter_source("temperature_c")
    if speed_m_s is not None and source is not None and source.name == "COMMANDLINE":
        raise TdenetError("give --speed-m-s or --temperature-c, not both")
    return speed_of_sound(temperature_c, speed_m_s)


def check_speed_has_spacing(speed_m_s: float | None, spacing_m: float | None) -> None:
    if speed_m_s is not None and spacing_m is None:
        raise TdenetError("--speed-m-s turns delays into angles here, so it needs --spacing-m")


def check_json_frames(json_frames: bool, window: float | None) -> None:
    if json_frames and window is None:
        raise TdenetError("--json-frames needs --window")


def check_device(name: str) -> None:
    import torch

    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise TdenetError(f"the device {name!r} is not available") from error


def check_plot(path: Path | None, inputs: Iterable[str | None], panels: int = 1) -> None:
    """Refuse a plot that could not be written, or would replace one of `inputs`."""
    if path is None:
        return
    from tdenet.io import atomic, plots

    plots.check_plot(path, panels)
    # The shell may have opened a file as standard input.
    files = ["/dev/stdin" if name == STDIN else name for name in inputs if name]
    atomic.check_output(path, files)
