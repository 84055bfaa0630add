"""`tdenet identify`."""

import sys
from typing import Annotated

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Sheet

_COLUMNS = {"offset_s": ".2f", "score": ".1f", "track": "s"}


def identify(
    db: Annotated[str, typer.Argument(metavar="DB", help="A library, or the URL of tdenet serve.")],
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Audio or video; - is stdin.")
    ],
    scan: Annotated[bool, typer.Option("--scan", help="List all that plays, and when.")] = False,
    as_json: output.Json = False,
    as_csv: output.Csv = False,
) -> None:
    """Name the track in a recording of a few seconds or more."""
    from tdenet.fingerprint.identify import open_library

    times = {"start_s": ".2f", "end_s": ".2f"} if scan else {}
    sheet, library = (
        Sheet({"file": "s"} | times | _COLUMNS, files, as_json, as_csv),
        open_library(db),
    )
    for file, plays in sheet.each(
        files, lambda f: tdenet.scan(library, sys.stdin.buffer if f == "-" else f)
    ):
        records = [play.to_dict() for play in plays]
        best = max(records, key=lambda record: record["score"], default=None)
        rows = records if scan and records else [best or {"track": None if as_csv else "no match"}]
        record = {"file": file, "match": best} | ({"plays": records} if scan else {})
        sheet.show(record, ({"file": file, **row} for row in rows))
    raise typer.Exit(int(sheet.has_failed))
