"""`tdenet evaluate`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import Printer
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.evaluation.metrics import Record


def evaluate(
    data: Annotated[
        Path,
        typer.Argument(
            help="A simulated or in-the-wild set, DCASE or LOCATA, a CSV of labelled files, or "
            "with --speech, a folder of measured room responses."
        ),
    ],
    method: options.Methods = None,
    speech: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Play this through the responses.")
    ] = None,
    rt60: Annotated[list[float] | None, typer.Option(help="[default: all in the set]")] = None,
    snr_db: Annotated[
        list[float] | None, typer.Option(help="White noise.  [default: 10; 30 with faces]")
    ] = None,
    length: Annotated[
        list[int] | None, typer.Option(help="Samples at 16 kHz.  [default: 1152; 15360 with faces]")
    ] = None,
    distractor: Annotated[
        list[float] | None, typer.Option(help="A second source's relative RMS.  [default: 0]")
    ] = None,
    mics: Annotated[str | None, options.MICS] = None,
    channels: options.Channels = None,
    tolerance_deg: Annotated[
        float | None, typer.Option(help="Within which a track hits a source.  [default: 10]")
    ] = None,
    spacing_m: options.SpacingM = None,
    speed_m_s: options.SpeedMS = None,
    max_delay_ms: options.MaxDelayMs = 1.5,
    decode: options.DecodeName = None,
    device: options.Device = "cpu",
    seed: Annotated[
        int | None, typer.Option(min=0, help="Of the added noise.  [default: 0]")
    ] = None,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
) -> None:
    """Compare methods on the same clips.

    Repeat --method, --rt60, --snr-db, --length or --distractor to get every combination.
    """
    from tdenet.evaluation.datasets.labels import is_labelled
    from tdenet.evaluation.datasets.two_speakers import speaker_splits
    from tdenet.evaluation.tracks.compare import find_reader

    printer = Printer(as_json, as_csv)
    options.check_device(device)
    if mics is None:
        options.check_speed_has_spacing(speed_m_s, spacing_m)
    if channels and mics is None:
        raise TdenetError("--channels needs --mics")
    settings = options.only_given(methods=method)
    settings |= {"max_delay": max_delay_ms / 1000, "device": device}
    scene = options.only_given(
        speech=speech,
        decode=decode,
        seed=seed,
        rt60s=rt60,
        snrs_db=snr_db,
        lengths=length,
        distractors=distractor,
    )
    scores: Sequence[Record]
    has_tracks = not speech and find_reader(data) is not None
    if tolerance_deg is not None and not has_tracks:
        raise TdenetError("holds no tracks, which --tolerance-deg is for", data)
    if has_tracks or mics:
        if scene or spacing_m:
            raise TdenetError("an array's recordings are scored with no conditions", data)
        array = options.only_given(methods=method, channels=options.channel_list(channels))
        array |= {"mics": mics, "speed": speed_m_s, "device": device}
        if tolerance_deg is not None:
            array["tolerance_deg"] = tolerance_deg
        scores = (tdenet.evaluate_tracks if has_tracks else tdenet.evaluate_array)(data, **array)
    elif speaker_splits(data):
        if extra := scene.keys() - {"snrs_db", "lengths", "seed"}:
            raise TdenetError(f"a two-speaker set is scored without {min(extra)}", data)
        scores = tdenet.evaluate_speakers(data, **settings, **scene)
    elif speech or not is_labelled(data):
        scores = tdenet.evaluate(data, **settings, **scene)
    elif scene:
        raise TdenetError("labelled recordings are scored as they are, with no conditions", data)
    else:
        scores = tdenet.evaluate_labels(data, spacing=spacing_m, speed=speed_m_s, **settings)

    printer.scores(scores)
