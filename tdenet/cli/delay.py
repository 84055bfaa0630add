"""`tdenet delay`."""

import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tdenet.cli import output
from tdenet.cli.delay_printers import choose_printer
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
    band_hz: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Use this band only.")
    ] = None,
    beta: Annotated[float | None, typer.Option(help="The exponent of gcc-phat, 0 to 1.")] = None,
    decode: output.DecodeName = None,
    device: output.Device = "cpu",
    as_json: output.Json = False,
    json_frames: Annotated[
        bool, typer.Option("--json-frames", help="Print a JSON line for each window as it ends.")
    ] = False,
    as_csv: output.Csv = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw delay over time.")] = None,
) -> None:
    """Estimate the delay between two channels.

    It is positive when channel 1 hears the sound later, so when the source is on the left.
    """
    from tdenet.estimators import load_estimator
    from tdenet.inference.estimate import estimate_delay
    from tdenet.inference.stream import check_options

    output.check_one_format(as_json, json_frames, as_csv)
    output.check_device(device)
    if json_frames and window is None:
        raise TdenetError("--json-frames needs --window")
    framing = _PLOT_WINDOW if plot and window is None else window
    check_options(framing, hop, channels, track)
    if plot:
        from tdenet.inference.plot import check_plot, plot_delays
        from tdenet.io.atomic import check_output

        check_plot(plot, len(files))
        check_output(plot, [*files, method])
    estimator = load_estimator(method, **({} if beta is None else {"beta": beta}))
    options: dict[str, Any] = {"max_delay": max_delay_ms / 1000, "band": band_hz, "decode": decode}
    options |= {
        "window": framing,
        "hop": hop,
        "track": track,
        "channels": channels,
        "device": device,
    }

    printer = choose_printer(files, as_json, json_frames, as_csv, windowed=window is not None)
    tracks, failed = {}, False
    for file in files:
        # A file's rows wait for its end, since it may yet prove damaged. A stream's cannot.
        is_live = window is not None and (file == "-" or json_frames)
        on_frame = functools.partial(printer.frame, file) if is_live else None
        try:
            source = sys.stdin.buffer if file == "-" else file
            result = estimate_delay(source, method=estimator, on_frame=on_frame, **options)
        except TdenetError as error:
            cause = str(error).removeprefix(f"{'<stdin>' if file == '-' else file}: ")
            output.report("error", f"{file}: {cause}")
            printer.error(file, cause)
            failed = True
            continue
        for frame in result.frames or () if window is not None and not is_live else ():
            printer.frame(file, frame)
        for warning in result.warnings:
            output.report("warning", f"{file}: {warning}")
        printer.result(file, result)
        if plot:
            tracks[file] = result.frames or ()
    if plot and tracks:
        plot_delays(tracks, plot)
    raise typer.Exit(int(failed))
