"""`tdenet devices`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Sheet, check_plot


def devices(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE FILE...", help="One from each device.")
    ],
    dims: Annotated[int, typer.Option(help="2 for devices at about one height, or 3.")] = 2,
    method: output.Method = "gcc-phat",
    max_distance_m: Annotated[float, typer.Option(help="Between any two devices.")] = 15.0,
    temperature_c: output.TemperatureC = 20.0,
    aligned: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the recordings, in step, to a new folder."),
    ] = None,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    as_csv: output.Csv = False,
    plot: output.Plot = None,
) -> None:
    """Find the clocks and positions of devices that recorded the same sounds."""
    from tdenet.io.atomic import check_new_folder

    places = [f"{axis}_m" for axis in "xyz"[:dims]]
    gaps = [f"to_{number}_m" for number in range(len(files))]
    columns = {"file": "s", "offset_s": "+.5f", "drift_ppm": "+.1f"}
    sheet = Sheet(columns | dict.fromkeys(places + gaps, ".3f"), files, as_json, as_csv)
    output.check_device(device)
    check_plot(plot, [*files, method])
    if aligned:
        check_new_folder(aligned)
    with sheet.failing_as(files):
        result = tdenet.locate_devices(
            files,
            method=method,
            dims=dims,
            max_distance=max_distance_m,
            temperature_c=temperature_c,
            device=device,
        )
    record = result.to_dict()
    keys = ("files", "offsets_s", "drifts_ppm", "positions_m", "distances_m")
    rows = (
        [*first, *position, *distances]
        for *first, position, distances in zip(*(record[k] for k in keys), strict=True)
    )
    sheet.show(record, (dict(zip([*columns, *places, *gaps], row, strict=True)) for row in rows))
    if aligned:
        tdenet.write_aligned(result, aligned)
    if plot:
        tdenet.plot_layout(result, plot)
    raise typer.Exit(int(None in record["offsets_s"]))
