"""`tdenet direction`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Row, Sheet, check_plot

_COLUMNS = {"azimuth_deg": "+.1f", "elevation_deg": "+.1f", "confidence": ".2f"}


def direction(
    files: output.Files,
    mics: Annotated[str | None, output.MICS] = None,
    hrtf: Annotated[
        str | None, typer.Option(metavar="SOFA", help="The head of a binaural recording, or kemar.")
    ] = None,
    sources: Annotated[int, typer.Option(help="The most sources to report.")] = 1,
    method: Annotated[
        str | None,
        typer.Option(
            help="A delay estimator; with --hrtf, normalised, cross-channel or inverse.  "
            "[default: pairnet, or normalised]"
        ),
    ] = None,
    face: output.Face = None,
    window: Annotated[float | None, typer.Option(help="Also give each window, in s.")] = None,
    hop: Annotated[float | None, typer.Option(help="Seconds between windows.")] = None,
    elevation_deg: output.ElevationDeg = None,
    channels: output.Channels = None,
    band_hz: output.BandHz = None,
    temperature_c: output.TemperatureC = 20.0,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    as_csv: output.Csv = False,
    plot: output.Plot = None,
) -> None:
    """Find the directions of sources, from an array or a head.

    Azimuth 0 is ahead (+x), and +90 is left.
    """
    from tdenet.binaural import HrtfSet
    from tdenet.io.geometry import read_positions
    from tdenet.tasks.direction.estimate import check_search

    sheet = Sheet(
        {"file": "s"} | ({"time_s": ".3f"} if window else {}) | _COLUMNS, files, as_json, as_csv
    )
    output.check_device(device)
    check_plot(plot, [*files, mics, hrtf, method, face], len(files))
    check_search(mics, hrtf, face, sources, window, hop)
    options: dict[str, Any] = {"sources": sources, "window": window, "hop": hop, "band": band_hz}
    options |= {"elevation_deg": elevation_deg, "temperature_c": temperature_c, "device": device}
    options |= {"channels": output.channel_list(channels)}
    if mics is None:
        options |= {"hrtf": HrtfSet(str(hrtf)), "method": method}
    else:
        options |= {
            "mics": read_positions(mics),
            "method": tdenet.load_estimator(method or "default", face=face),
        }

    results = {}
    for file, result in sheet.each(files, lambda file: tdenet.estimate_direction(file, **options)):
        record = {"file": file, **result.to_dict()}
        sheet.show(record, _rows(record, with_whole=not (window and as_csv)))
        if plot:
            results[file] = result
    if plot and results:
        tdenet.plot_directions(results, plot)
    raise typer.Exit(int(sheet.has_failed))


def _rows(record: Row, with_whole: bool) -> Iterator[Row]:
    for frame in [*record.get("frames", ()), *[{**record, "time_s": "all"}] * with_whole]:
        for source in frame["sources"] or [{}]:
            yield {"file": record["file"], "time_s": frame["time_s"], **source}
