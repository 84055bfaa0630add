"""`tdenet harmonics`."""

from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Sheet, check_plot

_COLUMNS = {"file": "s", "time_s": ".3f", "track": "d", "f0_hz": ".1f"}
_COLUMNS |= {"azimuth_deg": "+.1f", "elevation_deg": "+.1f", "amplitude": ".4f"}


def harmonics(
    files: output.Files,
    mics: Annotated[str, output.MICS],
    method: Annotated[str, typer.Option(help="vss, or the baselines popi, nls and anls.")] = "vss",
    sources: Annotated[
        int | None, typer.Option(help="The most at once.  [default: 4; of a baseline, 1]")
    ] = None,
    f0_hz: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="The range of f0.")
    ] = (75.0, 1000.0),
    elevation_deg: output.ElevationDeg = None,
    channels: output.Channels = None,
    temperature_c: output.TemperatureC = 20.0,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    as_csv: output.Csv = False,
    plot: output.Plot = None,
) -> None:
    """Follow the pitch and the direction of voices and instruments."""
    from tdenet.io.geometry import read_positions

    sheet = Sheet(_COLUMNS, files, as_json, as_csv)
    output.check_device(device)
    check_plot(plot, [*files, mics], len(files))
    options: dict[str, Any] = {"mics": read_positions(mics), "method": method, "sources": sources}
    options |= {"f0_range": f0_hz, "elevation_deg": elevation_deg, "temperature_c": temperature_c}
    options |= {"channels": output.channel_list(channels), "device": device}
    results = {}
    for file, result in sheet.each(files, lambda file: tdenet.track_harmonics(file, **options)):
        record = {"file": file, **result.to_dict()}
        sheet.show(
            record,
            ({"file": file, **frame, **s} for frame in record["frames"] for s in frame["sources"]),
        )
        if plot:
            results[file] = result
    if plot and results:
        tdenet.plot_harmonics(results, plot)
    raise typer.Exit(int(sheet.has_failed))
