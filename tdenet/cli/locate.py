"""`tdenet locate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.answers import print_answers
from tdenet.cli.inputs import Input, read_mics, reading_options
from tdenet.cli.printer import Column, Printer, Row, file_column
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.tasks.position import PositionFrame, PositionResult

_KEYS = ["x_m", "y_m", "z_m", "deviation_x_m", "deviation_y_m", "deviation_z_m"]


class _ArrayInput(Input):
    """Its line of JSON lists `files`, even if there is one."""

    def record(self) -> dict[str, Any]:
        return {"files": list(self.files)}


def locate(
    context: typer.Context,
    files: options.Files,
    mics: Annotated[str, options.MICS],
    method: options.Method = "gcc-phat",
    face: options.Face = None,
    dims: Annotated[
        int | None, typer.Option(help="2 keeps the source in the array's plane; 3 does not.")
    ] = None,
    range_m: Annotated[
        float | None,
        typer.Option(
            help="Search this far from the array.  [default: 6 times its width, at least 5]"
        ),
    ] = None,
    window: options.Window = None,
    hop: options.Hop = None,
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
    """Find the position of a source near synchronised microphones."""
    from tdenet.pipeline.run import check_window

    printer = Printer(as_json, as_csv, json_frames)
    options.check_device(device)
    options.check_json_frames(json_frames, window)
    check_window(window, hop)
    reading = reading_options(files, raw, start, end)
    inputs = _group_inputs(files, raw)
    options.check_plot(plot, [*files, mics, method, face])
    if plot and len(inputs) > 1:
        raise TdenetError(f"--plot draws one recording, and these are {len(inputs)}")
    with printer.reporting_failure(inputs[0], is_fatal=True):
        speed = options.sound_speed(context, temperature_c, speed_m_s)
        channel_numbers = options.channel_list(channels)
        geometry = read_mics(mics, inputs)
        estimator = tdenet.load_estimator(method, face=face)

    def estimate(given: Input, **live: Any) -> PositionResult:
        return tdenet.locate_source(
            given.audio(),
            mics=geometry,
            method=estimator,
            dims=dims,
            reach=range_m,
            window=window,
            hop=hop,
            channels=channel_numbers,
            band=band_hz,
            speed=speed,
            device=device,
            **reading,
            **live,
        )

    columns = [file_column(inputs)] if len(inputs) > 1 else []
    columns += [Column("time_s", ".3f")] if window else []
    printer.begin_table(columns + [Column(key, ".3f") for key in _KEYS])
    for _, result in print_answers(printer, inputs, estimate, _rows, has_frames=window is not None):
        if plot:
            tdenet.plot_layout(result, plot)
    raise typer.Exit(printer.exit_status)


def _group_inputs(files: list[str], raw: str | None) -> list[_ArrayInput]:
    """Two channels give no position, so here stereo files too are one for each microphone."""
    from tdenet.io.grouping import count_channels
    from tdenet.io.raw import RawFormat

    if raw is None:
        counts = [count_channels(file) for file in files if Path(file).is_file()]
    else:
        counts = [RawFormat.parse(raw).channels]
    if min(filter(None, counts), default=1) > 2:
        return [_ArrayInput((file,)) for file in files]
    return [_ArrayInput(tuple(files))]


def _rows(answer: PositionFrame | PositionResult) -> list[Row]:
    record = answer.to_dict()
    if record["position_m"] is None:
        return [record]
    values = [*record["position_m"], *record["uncertainty_m"]]
    return [record | dict(zip(_KEYS, values, strict=True))]
