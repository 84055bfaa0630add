"""`tdenet identify`."""

from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import Input, reading_options
from tdenet.cli.printer import Column, Printer, file_column

_PLAY_COLUMNS = [Column("start_s", ".2f"), Column("end_s", ".2f")]
_CHANGE_COLUMNS = [Column("speed", ".3f"), Column("pitch", ".3f")]
_MATCH_COLUMNS = [Column("offset_s", ".2f"), Column("score", ".1f"), Column("track")]


def identify(
    db: Annotated[str, typer.Argument(metavar="DB", help="A library, or the URL of tdenet serve.")],
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Audio or video; - is stdin.")
    ],
    scan: Annotated[bool, typer.Option("--scan", help="List all that plays, and when.")] = False,
    max_speed_change: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            help="Allow for another speed, tempo or pitch: 0.1 is 10 %, up to 0.25.",
        ),
    ] = 0.0,
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
) -> None:
    """Name the track in a recording of a few seconds or more."""
    from tdenet.fingerprint.changes import check_speed_change
    from tdenet.fingerprint.identify import open_library

    printer = Printer(as_json, as_csv)
    reading = reading_options(files, raw, start, end)
    check_speed_change(max_speed_change)
    library = open_library(db)
    inputs = [Input((file,)) for file in files]
    optional = [*(_PLAY_COLUMNS if scan else ()), *(_CHANGE_COLUMNS if max_speed_change else ())]
    printer.begin_table([file_column(inputs), *optional, *_MATCH_COLUMNS])
    no_match = {"track": None if as_csv else "no match"}
    for given in inputs:
        with printer.reporting_failure(given):
            found = tdenet.scan(
                library, given.audio(), max_speed_change=max_speed_change, **reading
            )
            plays = [play.to_dict() for play in found]
            best = max(plays, key=lambda play: play["score"], default=None)
            record = given.record() | {"match": best}
            if scan:
                record["plays"] = plays
            shown = plays if scan and plays else [best or no_match]
            printer.result(record, (given.record() | row for row in shown), given.title)
    raise typer.Exit(printer.exit_status)
