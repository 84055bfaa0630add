"""`tdenet devices`."""

from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import Input, reading_options
from tdenet.cli.printer import Column, Printer, text_column
from tdenet.cli.sync import CLOCK_COLUMNS, Aligned, check_aligned, clock_row


def devices(
    context: typer.Context,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE FILE...", help="One from each device; - is stdin.")
    ],
    dims: Annotated[int, typer.Option(help="2 for devices at about one height, or 3.")] = 2,
    method: options.Method = "gcc-phat",
    max_distance_m: Annotated[float, typer.Option(help="Between any two devices.")] = 15.0,
    temperature_c: options.TemperatureC = 20.0,
    speed_m_s: options.SpeedMS = None,
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    aligned: Aligned = None,
    device: options.Device = "cpu",
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """Find the clocks and positions of devices that recorded the same sounds."""
    printer = Printer(as_json, as_csv)
    options.check_device(device)
    reading = reading_options(files, raw, start, end)
    options.check_plot(plot, [*files, method])
    given = Input(tuple(files))
    check_aligned(aligned, given)
    with printer.reporting_failure(given, is_fatal=True):
        result = tdenet.locate_devices(
            given.sources(),
            method=method,
            dims=dims,
            max_distance=max_distance_m,
            speed=options.sound_speed(context, temperature_c, speed_m_s),
            device=device,
            **reading,
        )
    record = result.to_dict(files)

    position_keys = [f"{axis}_m" for axis in "xyz"[:dims]]
    distance_keys = [f"to_{number}_m" for number in range(len(files))]
    layout_columns = [Column(key, ".3f") for key in position_keys + distance_keys]
    printer.begin_table([text_column("file", files), *CLOCK_COLUMNS, *layout_columns])
    rows = (
        {
            **clock_row(record, number),
            **dict(zip(position_keys, record["positions_m"][number], strict=True)),
            **dict(zip(distance_keys, record["distances_m"][number], strict=True)),
        }
        for number in range(len(files))
    )
    printer.result(record, rows)
    if aligned:
        tdenet.write_aligned(result, aligned)
    if plot:
        tdenet.plot_layout(result, plot)
    raise typer.Exit(int(None in record["offsets_s"]))
