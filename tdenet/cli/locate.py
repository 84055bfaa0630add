"""`tdenet locate`."""

from typing import Annotated

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Sheet, check_plot

_COLUMNS = [f"{prefix}{axis}_m" for prefix in ("", "deviation_") for axis in "xyz"]


def locate(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="One multichannel file, or a file for each microphone."
        ),
    ],
    mics: Annotated[str, output.MICS],
    method: output.Method = "gcc-phat",
    face: output.Face = None,
    dims: Annotated[
        int | None, typer.Option(help="2 keeps the source in the array's plane; 3 does not.")
    ] = None,
    range_m: Annotated[
        float | None,
        typer.Option(help="Search this far from the array.  [default: 6 times its size]"),
    ] = None,
    channels: output.Channels = None,
    band_hz: output.BandHz = None,
    temperature_c: output.TemperatureC = 20.0,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    as_csv: output.Csv = False,
    plot: output.Plot = None,
) -> None:
    """Find the position of a source near synchronised microphones."""
    sheet = Sheet(dict.fromkeys(_COLUMNS, ".3f"), [], as_json, as_csv)
    output.check_device(device)
    check_plot(plot, [*files, mics, method, face])
    with sheet.failing_as(files):
        result = tdenet.locate_source(
            files,
            mics=mics,
            method=method,
            face=face,
            dims=dims,
            reach=range_m,
            channels=output.channel_list(channels),
            band=band_hz,
            temperature_c=temperature_c,
            device=device,
        )
    record = {"files": files, **result.to_dict()}
    values = [*(record["position_m"] or ()), *(record["uncertainty_m"] or ())]
    sheet.show(record, [dict(zip(_COLUMNS, values, strict=False))])
    if plot:
        tdenet.plot_layout(result, plot)
