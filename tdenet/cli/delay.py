"""`tdenet delay`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.answers import print_answers
from tdenet.cli.inputs import STDIN, Input, group_inputs, reading_options
from tdenet.cli.printer import Column, Printer, Row, file_column, text_column
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.tasks.delay.results import DelayResult, Frame

# For a picture that is asked for without --window. Shorter follows faster movement; longer is
# steadier.
_PLOT_WINDOW_S = 0.2
# The table calls a smaller delay "centre". It is about a degree for microphones 20 cm apart.
_CENTRE_MS = 0.01


def delay(
    files: options.Files,
    method: Annotated[
        str,
        typer.Option(
            help="pairnet, gcc-phat, stereocrw or another shipped name; or a model file, "
            "checkpoint or export."
        ),
    ] = "pairnet",
    face: Annotated[
        list[str] | None,
        typer.Option(
            metavar="IMAGE",
            help="Give this person's delay, by an audio-visual model. May be repeated.",
        ),
    ] = None,
    max_delay_ms: options.MaxDelayMs = 1.5,
    window: options.Window = None,
    hop: options.Hop = None,
    track: Annotated[
        bool, typer.Option("--track", help="Smooth the windows; hold through pauses.")
    ] = False,
    channels: Annotated[tuple[int, int], typer.Option(help="The pair to use, from 0.")] = (0, 1),
    band_hz: options.BandHz = None,
    beta: Annotated[float | None, typer.Option(help="The exponent of gcc-phat, 0 to 1.")] = None,
    decode: options.DecodeName = None,
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    device: options.Device = "cpu",
    as_json: options.Json = False,
    json_frames: options.JsonFrames = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
    video: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Copy the video with the delay drawn on it.")
    ] = None,
) -> None:
    """Estimate the delay between two channels.

    It is positive when channel 1 hears the sound later, so when the source is on the left.
    """
    from tdenet.tasks.delay.stream import check_options

    printer = Printer(as_json, as_csv, json_frames)
    options.check_device(device)
    options.check_json_frames(json_frames, window)
    has_frames = window is not None
    if (plot or video) and window is None:
        window = _PLOT_WINDOW_S
    check_options(window, hop, channels, track)
    reading = reading_options(files, raw, start, end)
    faces: list[str | None] = [*dict.fromkeys(face or ())] or [None]
    if STDIN in files and len(faces) > 1:
        raise TdenetError("standard input can be read once, so it takes one --face")
    inputs = [Input(given.files, photo) for given in group_inputs(files, raw) for photo in faces]
    options.check_plot(plot, [*files, *faces, method], len(inputs))
    if video:
        _check_video(video, files, [*(face or ()), method])

    changes: dict[str, Any] = {} if beta is None else {"beta": beta}
    loaded = tdenet.load_estimator(method, **changes)
    estimators = {photo: tdenet.load_estimator(loaded, face=photo) for photo in faces}
    estimators[faces[0]].check_face()

    def estimate(given: Input, **live: Any) -> DelayResult:
        return tdenet.estimate_delay(
            given.audio(),
            method=estimators[given.face],
            max_delay=max_delay_ms / 1000,
            window=window,
            hop=hop,
            track=track,
            channels=channels,
            band=band_hz,
            decode=decode,
            device=device,
            **reading,
            **live,
        )

    printer.begin_table(_columns(inputs, has_frames, as_csv))
    rows_of = _csv_rows if as_csv else _table_rows
    answers = print_answers(printer, inputs, estimate, rows_of, has_frames=has_frames)
    tracks = {given: result.frames for given, result in answers if plot or video}
    if plot and tracks:
        tdenet.plot_delays({given.title: frames for given, frames in tracks.items()}, plot)
    if video and tracks:
        by_face = {given.face or "": frames for given, frames in tracks.items()}
        tdenet.draw_delays(files[0], by_face, video, start=start, end=end)
    raise typer.Exit(printer.exit_status)


def _check_video(video: Path, files: list[str], other_inputs: list[str]) -> None:
    from tdenet.io.atomic import check_output
    from tdenet.io.video import check_video

    check_output(video, files + other_inputs)
    if len(files) > 1 or files == [STDIN]:
        raise TdenetError("--video takes one video file")
    check_video(files[0], video)


def _columns(inputs: Sequence[Input], has_time: bool, as_csv: bool) -> list[Column]:
    columns = [file_column(inputs)]
    if faces := [given.face for given in inputs if given.face is not None]:
        columns.append(text_column("face", faces))
    if has_time:
        columns.append(Column("time_s", ".3f", width=9))
    columns += [Column("delay_ms", "+.4f"), Column("confidence", ".2f")]
    return columns if as_csv else [*columns, Column("side")]


def _csv_rows(answer: Frame | DelayResult) -> list[Row]:
    return [answer.to_dict()]


def _table_rows(answer: Frame | DelayResult) -> list[Row]:
    row = answer.to_dict()
    if row["delay_ms"] is None:
        return [row | {"confidence": "", "side": ""}]
    side = "left" if row["delay_ms"] > 0 else "right"
    if abs(row["delay_ms"]) < _CENTRE_MS:
        side = "centre"
    if answer.at_limit:
        side += " (on the limit)"
    return [row | {"confidence": answer.confidence, "side": side}]
