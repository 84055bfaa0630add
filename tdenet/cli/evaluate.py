"""`tdenet evaluate`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import output
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.evaluation.metrics import Record


def evaluate(
    data: Annotated[
        Path,
        typer.Argument(
            help="A simulated or in-the-wild set, a CSV of labelled files, or with "
            "--speech, a folder of measured room responses."
        ),
    ],
    method: output.Methods = None,
    speech: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Play this through the responses.")
    ] = None,
    rt60: Annotated[list[float] | None, typer.Option(help="[default: all in the set]")] = None,
    snr_db: Annotated[list[float] | None, typer.Option(help="White noise.  [default: 10]")] = None,
    length: Annotated[
        list[int] | None, typer.Option(help="Samples at 16 kHz.  [default: 1152]")
    ] = None,
    distractor: Annotated[
        list[float] | None, typer.Option(help="A second source's relative RMS.  [default: 0]")
    ] = None,
    spacing_m: output.SpacingM = None,
    max_delay_ms: output.MaxDelayMs = 1.5,
    decode: output.DecodeName = None,
    device: output.Device = "cpu",
    seed: Annotated[
        int | None, typer.Option(min=0, help="Of the added noise.  [default: 0]")
    ] = None,
    as_json: output.Json = False,
    as_csv: output.Csv = False,
) -> None:
    """Compare methods on the same clips.

    Repeat --method, --rt60, --snr-db, --length or --distractor to get every combination.
    """
    from tdenet.evaluation.datasets.labels import is_labelled
    from tdenet.evaluation.datasets.two_speakers import speaker_splits

    output.check_one_format(as_json, as_csv)
    output.check_device(device)
    options: dict[str, Any] = {"methods": method} if method else {}
    options |= {"max_delay": max_delay_ms / 1000, "device": device}
    scene: dict[str, Any] = {"speech": speech, "decode": decode, "seed": seed, "rt60s": rt60}
    scene |= {"snrs_db": snr_db, "lengths": length, "distractors": distractor}
    scene = {name: value for name, value in scene.items() if value}
    scores: Sequence[Record]
    if speaker_splits(data):
        if extra := scene.keys() - {"snrs_db", "lengths", "seed"}:
            raise TdenetError(f"{data}: a two-speaker set is scored without {min(extra)}")
        scores = tdenet.evaluate_speakers(data, **options, **scene)
    elif speech or not is_labelled(data):
        scores = tdenet.evaluate(data, **options, **scene)
    elif scene:
        raise TdenetError(f"{data}: labelled recordings are scored as they are, with no conditions")
    else:
        scores = tdenet.evaluate_labels(data, spacing=spacing_m, **options)

    print_records(scores, as_json, as_csv)


def print_records(scores: Sequence[Record], as_json: bool, as_csv: bool) -> None:
    if as_json:
        for score in scores:
            output.print_json(score.to_dict())
    elif as_csv:
        records = [score.to_dict() for score in scores]
        output.print_csv(keys := dict.fromkeys(key for record in records for key in record))
        for record in records:
            output.print_csv(map(record.get, keys))
    else:
        print_scores(scores)


def print_scores(scores: Sequence[Record]) -> None:
    """A table for each condition, with 95 % intervals."""
    for title, group in itertools.groupby(scores, lambda score: score.describe()):
        cells = [score.cells() for score in group]
        rows = [list(cells[0]), *(list(row.values()) for row in cells)]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        print(output.printable(title))
        for row in rows:
            output.print_row(row, [-first, *others])
        print()
