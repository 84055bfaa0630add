"""`tdenet evaluate`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import output

if TYPE_CHECKING:
    from tdenet.evaluation.compare import Score
    from tdenet.evaluation.metrics import Interval


def evaluate(
    data: Annotated[
        Path, typer.Argument(help="A TDE-Simulation folder, or with --speech, of responses.")
    ],
    method: Annotated[
        list[str] | None, typer.Option(help="[default: pairnet, gcc-phat, paper-gcc-phat]")
    ] = None,
    speech: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Play this through measured room responses.")
    ] = None,
    rt60: Annotated[list[float] | None, typer.Option(help="[default: all in the set]")] = None,
    snr_db: Annotated[list[float] | None, typer.Option(help="White noise.  [default: 10]")] = None,
    length: Annotated[
        list[int] | None, typer.Option(help="Samples at 16 kHz.  [default: 1152]")
    ] = None,
    distractor: Annotated[
        list[float] | None, typer.Option(help="A second source's relative RMS.  [default: 0]")
    ] = None,
    max_delay_ms: output.MaxDelayMs = 1.5,
    decode: output.DecodeName = None,
    device: output.Device = "cpu",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: output.Json = False,
    as_csv: output.Csv = False,
) -> None:
    """Compare methods on the same clips.

    Repeat --method, --rt60, --snr-db, --length or --distractor to get every combination.
    """
    output.check_one_format(as_json, as_csv)
    output.check_device(device)
    lists = {
        "methods": method,
        "rt60s": rt60,
        "snrs_db": snr_db,
        "lengths": length,
        "distractors": distractor,
    }
    options: dict[str, Any] = {name: values for name, values in lists.items() if values}
    options |= {"max_delay": max_delay_ms / 1000, "decode": decode, "device": device, "seed": seed}
    scores = tdenet.evaluate(data, speech=speech, **options)
    if as_json:
        for score in scores:
            output.print_json(score.to_dict())
    elif as_csv:
        output.print_csv(scores[0].to_dict())
        for score in scores:
            output.print_csv(score.to_dict().values())
    else:
        print_scores(scores)


def print_scores(scores: Sequence[Score]) -> None:
    """A table for each condition, with 95 % intervals."""
    widths = [-max(6, *(len(score.method) for score in scores)), 19, 19, 19, 16, 10]
    for (scene, condition), group in itertools.groupby(scores, lambda s: (s.scene, s.condition)):
        rows = list(group)
        distractor = f", distractor at {condition.distractor:g}" if condition.distractor else ""
        clips = f"{rows[0].clips} clips of {condition.length} samples"
        print(f"{scene}, SNR {condition.snr_db:g} dB{distractor}: {clips}")
        header = ["method", "MAE (ms)", "RMSE (ms)", "within 0.1 ms", "MAE / paper's", "confidence"]
        output.print_row(header, widths)
        for row in rows:
            figures = [_show(figure, 3) for figure in (row.mae_ms, row.rmse_ms, row.within_share)]
            last = [_show(row.mae_ratio, 2), f"{row.mean_confidence:.3f}"]
            output.print_row([row.method, *figures, *last], widths)
        print()


def _show(figure: Interval | None, digits: int) -> str:
    return "{0:.{3}f} ({1:.{3}f}-{2:.{3}f})".format(*figure, digits) if figure else ""
