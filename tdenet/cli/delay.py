"""`tdenet delay`."""

import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.delay_printers import Subject, choose_printer
from tdenet.cli.sheet import check_plot
from tdenet.errors import TdenetError

_PLOT_WINDOW = 0.2


def delay(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Audio or video; - is stdin.")
    ],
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
    max_delay_ms: output.MaxDelayMs = 1.5,
    window: Annotated[
        float | None, typer.Option(help="Also give a delay for each window, in s.")
    ] = None,
    hop: Annotated[
        float | None, typer.Option(help="Seconds between windows.  [default: the window]")
    ] = None,
    track: Annotated[
        bool, typer.Option("--track", help="Smooth the windows; hold through pauses.")
    ] = False,
    channels: Annotated[tuple[int, int], typer.Option(help="The pair to compare, from 0.")] = (
        0,
        1,
    ),
    band_hz: output.BandHz = None,
    beta: Annotated[float | None, typer.Option(help="The exponent of gcc-phat, 0 to 1.")] = None,
    decode: output.DecodeName = None,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    json_frames: Annotated[
        bool, typer.Option("--json-frames", help="Print a JSON line for each window as it ends.")
    ] = False,
    as_csv: output.Csv = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw delay over time.")] = None,
    video: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Copy the video with the delay drawn on it.")
    ] = None,
) -> None:
    """Estimate the delay between two channels.

    It is positive when channel 1 hears the sound later, so when the source is on the left.
    """
    from tdenet.estimators import load_estimator
    from tdenet.tasks.delay.estimate import estimate_delay
    from tdenet.tasks.delay.stream import check_options

    output.check_one_format(as_json, json_frames, as_csv)
    output.check_device(device)
    if json_frames and window is None:
        raise TdenetError("--json-frames needs --window")
    framing = _PLOT_WINDOW if (plot or video) and window is None else window
    check_options(framing, hop, channels, track)
    faces: list[str | None] = [*dict.fromkeys(face or ())] or [None]
    _check_outputs(files, faces, method, plot, video)
    loaded = load_estimator(method) if beta is None else load_estimator(method, beta=beta)
    estimators = {photo: load_estimator(loaded, face=photo) for photo in faces}
    estimators[faces[0]].check_face()
    options: dict[str, Any] = {"max_delay": max_delay_ms / 1000, "band": band_hz, "decode": decode}
    options |= {"window": framing, "hop": hop, "track": track, "channels": channels}

    subjects = [Subject(file, photo) for file in files for photo in faces]
    printer = choose_printer(subjects, as_json, json_frames, as_csv, windowed=window is not None)
    tracks, failed = {}, False
    for subject in subjects:
        file, estimator = subject.file, estimators[subject.face]
        # A file's rows wait for its end, since it may yet prove damaged. A stream's cannot.
        is_live = window is not None and (file == "-" or json_frames)
        on_frame = functools.partial(printer.frame, subject) if is_live else None
        try:
            source = sys.stdin.buffer if file == "-" else file
            result = estimate_delay(
                source, method=estimator, on_frame=on_frame, device=device, **options
            )
        except TdenetError as error:
            printer.error(subject, output.report_failure(file, error))
            failed = True
            continue
        for frame in result.frames or () if window is not None and not is_live else ():
            printer.frame(subject, frame)
        for warning in result.warnings:
            output.report("warning", f"{subject}: {warning}")
        printer.result(subject, result)
        if plot or video:
            tracks[subject] = result.frames or ()
    if plot and tracks:
        tdenet.plot_delays({str(subject): frames for subject, frames in tracks.items()}, plot)
    if video and tracks:
        tdenet.draw_delays(files[0], {s.face or "": frames for s, frames in tracks.items()}, video)
    raise typer.Exit(int(failed))


def _check_outputs(
    files: list[str], faces: list[str | None], method: str, plot: Path | None, video: Path | None
) -> None:
    from tdenet.io.atomic import check_output

    if "-" in files and len(faces) > 1:
        raise TdenetError("standard input can be read once, so it takes one --face")
    inputs = [*files, *filter(None, faces), method]
    check_plot(plot, inputs, len(files) * len(faces))
    if video:
        from tdenet.io.video import check_video

        check_output(video, inputs)
        if len(files) > 1 or files == ["-"]:
            raise TdenetError("--video takes one video file")
        check_video(files[0], video)
