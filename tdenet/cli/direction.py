"""`tdenet direction`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.answers import print_answers
from tdenet.cli.inputs import Input, group_inputs, read_mics, reading_options
from tdenet.cli.printer import Column, Printer, Row, file_column

if TYPE_CHECKING:
    from tdenet.tasks.direction.results import DirectionFrame, DirectionResult

_COLUMNS = [
    Column("azimuth_deg", "+.1f"),
    Column("elevation_deg", "+.1f"),
    Column("confidence", ".2f"),
]


def direction(
    context: typer.Context,
    files: options.Files,
    mics: Annotated[str | None, options.MICS] = None,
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
    face: options.Face = None,
    window: options.Window = None,
    hop: options.Hop = None,
    elevation_deg: options.ElevationDeg = None,
    channels: options.Channels = None,
    band_hz: options.BandHz = None,
    temperature_c: options.TemperatureC = 20.0,
    speed_m_s: options.SpeedMS = None,
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    device: options.Device = "cpu",
    as_json: options.Json = False,
    json_frames: options.JsonFrames = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """Find the directions of sources, from an array or a head.

    Azimuth 0 is ahead (+x), and +90 is left.
    """
    from tdenet.binaural import HrtfSet
    from tdenet.tasks.direction.estimate import check_search

    printer = Printer(as_json, as_csv, json_frames)
    options.check_device(device)
    options.check_json_frames(json_frames, window)
    reading = reading_options(files, raw, start, end)
    inputs = group_inputs(files, raw)
    options.check_plot(plot, [*files, mics, hrtf, method, face], len(inputs))
    check_search(mics, hrtf, face, sources, window, hop)
    speed = options.sound_speed(context, temperature_c, speed_m_s)
    channel_numbers = options.channel_list(channels)
    receiver: dict[str, Any]
    if mics is None:
        receiver = {"hrtf": HrtfSet(str(hrtf)), "method": method, "speed": speed_m_s}
    else:
        receiver = {"mics": read_mics(mics, inputs), "speed": speed}
        receiver["method"] = tdenet.load_estimator(method or "default", face=face)

    def estimate(given: Input, **live: Any) -> DirectionResult:
        return tdenet.estimate_direction(
            given.audio(),
            sources=sources,
            window=window,
            hop=hop,
            elevation_deg=elevation_deg,
            channels=channel_numbers,
            band=band_hz,
            device=device,
            **receiver,
            **reading,
            **live,
        )

    time_column = [Column("time_s", ".3f")] if window else []
    printer.begin_table([file_column(inputs), *time_column, *_COLUMNS])
    answers = print_answers(printer, inputs, estimate, _rows, has_frames=window is not None)
    results = {given.title: result for given, result in answers if plot}
    if plot and results:
        tdenet.plot_directions(results, plot)
    raise typer.Exit(printer.exit_status)


def _rows(answer: DirectionFrame | DirectionResult) -> list[Row]:
    """A row for each source, or an empty one if there is none."""
    record = answer.to_dict()
    return [record | source for source in record["sources"] or [{}]]
