"""`tdenet library`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.inputs import Input
from tdenet.cli.printer import Column, Printer, Row, text_column
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.fingerprint.records import Track

app = typer.Typer(help="Keep a library of tracks for tdenet identify.", no_args_is_help=True)

_Tags = Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="May be repeated.")]
_Info = Annotated[str | None, typer.Option(metavar="TEXT", help="Anything about the track.")]
_TRACK_COLUMNS = [
    Column("id", "d"),
    Column("track"),
    Column("duration_s", ".1f"),
    Column("spatial"),
    Column("tags"),
    Column("info"),
]


@app.command()
def add(
    db: options.Database,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files or folders.")],
    tag: _Tags = None,
    info: _Info = None,
    front_end: Annotated[str | None, typer.Option(help="Of a new library: mclt or stft.")] = None,
    raw: options.Raw = None,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
) -> None:
    """Add tracks, and make the library if it is new. A file that it holds is passed over."""
    from tdenet.io.audio import find_audio
    from tdenet.io.progress import track

    tags = _parse_tags(tag)
    printer = Printer(as_json, as_csv)
    files: list[str] = []
    for path in paths:
        with printer.reporting_failure(Input((path,))):
            files += map(str, find_audio(path) if Path(path).is_dir() else [path])
    if not any(Path(file).is_file() for file in files):
        raise TdenetError("there is no file to add", paths[0])
    library = tdenet.Library(db, create=True, **options.only_given(front_end=front_end))

    printer.begin_table([text_column("file", files), Column("id", "d"), Column("result")])
    for file in track(files, "Adding"):
        with printer.reporting_failure(Input((file,))):
            added, is_new = library.add(file, tags=tags, info=info, raw=raw)
            row = {"file": file, "id": added.id, "result": "added" if is_new else "already there"}
            printer.result(row, [row])
    raise typer.Exit(printer.exit_status)


@app.command("list")
def list_tracks(
    db: options.Database, as_json: options.Json = False, as_csv: options.Csv = False
) -> None:
    """List the tracks."""
    _print_tracks(Printer(as_json, as_csv), tdenet.Library(db).tracks())


@app.command("set")
def describe(
    db: options.Database,
    track: Annotated[str, typer.Argument(help="A number, a file name or a path.")],
    tag: _Tags = None,
    info: _Info = None,
    spatial: Annotated[
        str | None, typer.Option(metavar="FILE", help="The spatial file to serve.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Set a track's tags, information or spatial file. An empty value deletes one."""
    changed = tdenet.Library(db).describe(track, tags=_parse_tags(tag), info=info, spatial=spatial)
    _print_tracks(Printer(as_json), [changed])


@app.command()
def remove(
    db: options.Database,
    tracks: Annotated[
        list[str], typer.Argument(metavar="TRACK...", help="Numbers, file names or paths.")
    ],
) -> None:
    """Take tracks out of the library. Their files stay."""
    library = tdenet.Library(db)
    printer = Printer()
    printer.begin_table([Column("id", "d"), Column("removed")])
    for track in tracks:
        with printer.reporting_failure(Input((track,))):
            removed = library.remove(track)
            printer.rows([{"id": removed.id, "removed": removed.name}])
    raise typer.Exit(printer.exit_status)


def _parse_tags(tags: list[str] | None) -> dict[str, str]:
    parts = [tag.partition("=") for tag in tags or ()]
    if not all(key and equals for key, equals, _ in parts):
        raise TdenetError("a tag looks like artist=Name")
    return {key: value for key, _, value in parts}


def _print_tracks(printer: Printer, tracks: Sequence[Track]) -> None:
    printer.begin_table(_TRACK_COLUMNS)
    printer.rows(map(_row, tracks))  # All at once, so that the columns fit the longest.
    for track in tracks:
        printer.result(track.to_dict() | {"path": str(track.path)}, rows=[])


def _row(track: Track) -> Row:
    tags = "; ".join(f"{key}={value}" for key, value in track.tags.items())
    return track.to_dict() | {"tags": tags, "spatial": "yes" if track.has_spatial else "no"}
