"""`tdenet harmonics`."""

from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import group_inputs, read_mics, reading_options
from tdenet.cli.printer import Column, Printer, file_column

_COLUMNS = [
    Column("time_s", ".3f"),
    Column("track", "d"),
    Column("f0_hz", ".1f"),
    Column("azimuth_deg", "+.1f"),
    Column("elevation_deg", "+.1f"),
    Column("amplitude", ".4f"),
]


def harmonics(
    context: typer.Context,
    files: options.Files,
    mics: Annotated[str, options.MICS],
    method: Annotated[
        str, typer.Option(help="vss; vss-paper, with no tracker; or a baseline: popi, nls, anls.")
    ] = "vss",
    sources: Annotated[
        int | None, typer.Option(help="The most at once.  [default: 4; of a baseline, 1]")
    ] = None,
    f0_hz: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="The range of f0.")
    ] = (75.0, 1000.0),
    elevation_deg: options.ElevationDeg = None,
    channels: options.Channels = None,
    temperature_c: options.TemperatureC = 20.0,
    speed_m_s: options.SpeedMS = None,
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    device: options.Device = "cpu",
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """Follow the pitch and the direction of voices and instruments."""
    printer = Printer(as_json, as_csv)
    options.check_device(device)
    reading = reading_options(files, raw, start, end)
    inputs = group_inputs(files, raw)
    options.check_plot(plot, [*files, mics], len(inputs))
    geometry = read_mics(mics, inputs)
    channel_numbers = options.channel_list(channels)
    speed = options.sound_speed(context, temperature_c, speed_m_s)

    printer.begin_table([file_column(inputs), *_COLUMNS])
    results = {}
    for given in inputs:
        with printer.reporting_failure(given):
            result = tdenet.track_harmonics(
                given.audio(),
                mics=geometry,
                method=method,
                sources=sources,
                f0_range=f0_hz,
                elevation_deg=elevation_deg,
                channels=channel_numbers,
                speed=speed,
                device=device,
                **reading,
            )
            record = given.record() | result.to_dict()
            rows = (
                {"file": given.name, **frame, **source}
                for frame in record["frames"]
                for source in frame["sources"]
            )
            printer.result(record, rows, given.title)
            if plot:
                results[given.title] = result
    if plot and results:
        tdenet.plot_harmonics(results, plot)
    raise typer.Exit(printer.exit_status)
