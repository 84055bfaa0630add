"""`tdenet track`."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import Input, group_inputs, read_mics, reading_options
from tdenet.cli.printer import Column, Printer, file_column
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.io.geometry import Geometry
    from tdenet.tasks.tracks.results import TrackFrame

_TRACK = Column("track", "d")
_ARRAY = [Column("azimuth_deg", "+.1f"), Column("elevation_deg", "+.1f")]
_PAIR = [Column("lateral_deg", "+.1f"), Column("delay_ms", "+.3f")]
_CONFIDENCE = Column("confidence", ".2f")
_TURN = [Column("start_s", ".2f"), Column("end_s", ".2f")]


def track(
    context: typer.Context,
    mics: Annotated[str, options.MICS],
    files: Annotated[list[str] | None, options.FILES] = None,
    sound_card: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="In place of files: default, a number or part of a name."
        ),
    ] = None,
    method: options.Method = "tracknet",
    steady: Annotated[
        bool, typer.Option("--steady", help="Give steady sounds, such as a fan, a track too.")
    ] = False,
    sphere: options.Sphere = False,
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
    dcase: Annotated[bool, typer.Option("--dcase", help="Print DCASE's CSV.")] = False,
    plot: options.Plot = None,
) -> None:
    """Follow the sources around an array, in a recording or live.

    Azimuth 0 is ahead (+x), and +90 is left. Ctrl-C ends a live stream.
    """
    from tdenet.tasks.tracks.results import DCASE_COLUMNS

    if as_csv and dcase:
        raise TdenetError("choose one output format")
    printer = Printer(as_json, as_csv or dcase, json_frames)
    files = files or []
    if bool(files) == (sound_card is not None) or (raw and not files):
        raise TdenetError("give either files, or --sound-card and no --raw")
    options.check_device(device)
    settings = reading_options(files, raw, start, end)
    inputs = group_inputs(files, raw) if files else [Input((f"sound card {sound_card}",))]
    if dcase and len(inputs) > 1:
        raise TdenetError("DCASE's CSV names no file, so give one recording")
    options.check_plot(plot, [*files, mics, method], len(inputs))
    geometry, channel_numbers = read_mics(mics, inputs), options.channel_list(channels)
    settings |= {
        "mics": geometry,
        "method": tdenet.load_estimator("tracknet" if method == "default" else method),
        "speed": options.sound_speed(context, temperature_c, speed_m_s),
        "steady": steady,
        "on_sphere": sphere,
        "elevation_deg": elevation_deg,
        "channels": channel_numbers,
        "band": band_hz,
        "device": device,
        "keep_frames": as_json or plot is not None,
    }

    is_live = not files or any(given.is_live for given in inputs)
    prints_frames = is_live or printer.as_csv or json_frames
    where = _PAIR if len(geometry.positions) == 2 else _ARRAY
    if dcase:
        printer.begin_table(map(Column, DCASE_COLUMNS), has_header=False)
    elif prints_frames:
        time = Column("time_s", ".3f")
        printer.begin_table([file_column(inputs), time, _TRACK, *where, _CONFIDENCE])
    else:
        moved = Column("moved_deg", ".0f")
        printer.begin_table([file_column(inputs), _TRACK, *_TURN, *where, moved, _CONFIDENCE])

    results = {}
    for given in inputs:
        print_frame = partial(_print_dcase if dcase else _print_frame, printer, given)
        on_frame = print_frame if prints_frames else None
        with (
            printer.reporting_failure(given),
            _open(given, sound_card, geometry, channel_numbers) as audio,
        ):
            result = tdenet.track_sources(audio, on_frame=on_frame, **settings)
            record = given.record() | result.to_dict()
            turns = [] if prints_frames else record["turns"] or [{}]
            printer.result(record, ({"file": given.name} | turn for turn in turns), given.title)
            if plot:
                results[given.title] = result
    if plot and results:
        tdenet.plot_tracks(results, plot)
    raise typer.Exit(printer.exit_status)


def _open(
    given: Input, sound_card: str | None, geometry: Geometry, channels: list[int] | None
) -> AbstractContextManager[Any]:
    if sound_card is None:
        return nullcontext(given.audio())
    count = max(channels) + 1 if channels else geometry.channel_count or len(geometry.positions)
    return tdenet.open_sound_card(sound_card, count)


def _print_frame(printer: Printer, given: Input, frame: TrackFrame) -> None:
    """A frame with no source gets a row too, which shows that the stream is alive."""
    record = frame.to_dict()
    rows = ({"file": given.name} | record | source for source in record["sources"] or [{}])
    printer.frame(given.record() | record, rows)


def _print_dcase(printer: Printer, given: Input, frame: TrackFrame) -> None:
    printer.rows(frame.dcase_rows())
