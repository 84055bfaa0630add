"""`tdenet sync`, and what `tdenet devices` shares with it."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import Input, reading_options
from tdenet.cli.printer import Column, Printer, Row, text_column
from tdenet.errors import TdenetError

Aligned = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write the recordings, in step, to a new folder."),
]
CLOCK_COLUMNS = (Column("offset_s", "+.5f"), Column("drift_ppm", "+.1f"))


def sync(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE FILE...", help="Audio or video of one event; - is stdin."),
    ],
    raw: options.Raw = None,
    start: options.Start = None,
    end: options.End = None,
    aligned: Aligned = None,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """Line up recordings of one event: their offsets, drifts and jumps."""
    printer = Printer(as_json, as_csv)
    reading = reading_options(files, raw, start, end)
    options.check_plot(plot, files)
    given = Input(tuple(files))
    check_aligned(aligned, given)
    with printer.reporting_failure(given, is_fatal=True):
        result = tdenet.synchronize(given.sources(), **reading)
    record = result.to_dict(files)

    columns = [Column("from_s", ".3f"), *CLOCK_COLUMNS, Column("confidence", ".2f")]
    printer.begin_table([text_column("file", files), *columns, Column("jump_s", "+.5f")])
    rows: list[Row] = []
    for number, jumps in enumerate(result.jumps):
        row = clock_row(record, number) | {"confidence": record["confidences"][number]}
        rows.append(row | {"from_s": 0.0, "jump_s": ""})
        for time, size in jumps:
            row["offset_s"] = round(row["offset_s"] + size, 6)
            rows.append(row | {"from_s": round(time, 3), "jump_s": round(size, 6)})
    printer.result(record, rows)
    if plot:
        tdenet.plot_sync(result, plot)
    if aligned:
        tdenet.write_aligned(result, aligned)
    raise typer.Exit(int(None in record["offsets_s"]))


def check_aligned(folder: Path | None, given: Input) -> None:
    """Refuse an `--aligned` that could not be written, before the work for it is done."""
    from tdenet.io.atomic import check_new_folder

    if folder:
        check_new_folder(folder)
        if given.is_live:
            raise TdenetError("--aligned reads each recording twice, so it takes no pipe")


def clock_row(record: Row, number: int) -> dict[str, Any]:
    """The cells of `CLOCK_COLUMNS` for one file, and its name."""
    return {
        "file": record["files"][number],
        "offset_s": record["offsets_s"][number],
        "drift_ppm": record["drifts_ppm"][number],
    }
