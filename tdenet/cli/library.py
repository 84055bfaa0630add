"""`tdenet library`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tdenet
from tdenet.cli import output
from tdenet.cli.sheet import Sheet
from tdenet.errors import TdenetError

if TYPE_CHECKING:
    from tdenet.fingerprint.records import Track

app = typer.Typer(help="Keep a library of tracks for tdenet identify.", no_args_is_help=True)

Database = Annotated[Path, typer.Argument(metavar="DB", help="The library's file.")]
_Tags = Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="May be repeated.")]
_Info = Annotated[str | None, typer.Option(metavar="TEXT", help="Anything about the track.")]
_COLUMNS = {"id": "d", "track": "s", "duration_s": ".1f", "spatial": "s", "tags": "s", "info": "s"}


@app.command()
def add(
    db: Database,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files or folders.")],
    tag: _Tags = None,
    info: _Info = None,
    front_end: Annotated[str | None, typer.Option(help="Of a new library: mclt or stft.")] = None,
    as_json: output.Json = False,
    as_csv: output.Csv = False,
) -> None:
    """Add tracks, and make the library if it is new. A file that it holds is passed over."""
    from tdenet.io.audio import find_audio
    from tdenet.io.progress import track

    tags, options = _parse(tag), dict[str, Any](front_end=front_end)
    sheet, files = (
        Sheet({"file": "s", "id": "d", "result": "s"}, paths, as_json, as_csv),
        list[str](),
    )
    for _, found in sheet.each(
        paths, lambda path: find_audio(path) if Path(path).is_dir() else [path]
    ):
        files += map(str, found)
    sheet.widen(files)
    if not any(Path(file).is_file() for file in files):
        raise TdenetError(f"{paths[0]}: there is no file to add")
    library = tdenet.Library(db, create=True, **options)

    def add_one(file: str) -> tuple[Track, bool]:
        added, is_new = library.add(file)
        if is_new and (tags or info):
            library.describe(added.id, tags=tags, info=info)
        return added, is_new

    for file, (added, is_new) in sheet.each(track(files, "Adding"), add_one):
        row = {"file": file, "id": added.id, "result": "added" if is_new else "already there"}
        sheet.show(row, [row])
    raise typer.Exit(int(sheet.has_failed))


@app.command("list")
def list_tracks(db: Database, as_json: output.Json = False, as_csv: output.Csv = False) -> None:
    """List the tracks."""
    _show(tdenet.Library(db).tracks(), as_json, as_csv)


@app.command("set")
def describe(
    db: Database,
    track: Annotated[str, typer.Argument(help="A number, a file name or a path.")],
    tag: _Tags = None,
    info: _Info = None,
    spatial: Annotated[
        str | None, typer.Option(metavar="FILE", help="The spatial file to serve.")
    ] = None,
    as_json: output.Json = False,
) -> None:
    """Set a track's tags, information or spatial file. An empty value deletes one."""
    _show(
        [tdenet.Library(db).describe(track, tags=_parse(tag), info=info, spatial=spatial)], as_json
    )


@app.command()
def remove(
    db: Database,
    tracks: Annotated[
        list[str], typer.Argument(metavar="TRACK...", help="Numbers, file names or paths.")
    ],
) -> None:
    """Take tracks out of the library. Their files stay."""
    sheet = Sheet({"id": "d", "removed": "s"}, [], False, False)
    for _, removed in sheet.each(tracks, tdenet.Library(db).remove):
        sheet.show({}, [{"id": removed.id, "removed": removed.name}])
    raise typer.Exit(int(sheet.has_failed))


def _parse(tags: list[str] | None) -> dict[str, str]:
    parts = [tag.partition("=") for tag in tags or ()]
    if not all(key and equals for key, equals, _ in parts):
        raise TdenetError("a tag looks like artist=Name")
    return {key: value for key, _, value in parts}


def _show(tracks: Iterable[Track], as_json: bool, as_csv: bool = False) -> None:
    sheet, rows = Sheet(_COLUMNS, [], as_json, as_csv), []
    for track in tracks:
        if as_json:
            sheet.show(track.to_dict() | {"path": str(track.path)}, [])
        tags = "; ".join(f"{key}={value}" for key, value in track.tags.items())
        rows.append(
            track.to_dict() | {"tags": tags, "spatial": "yes" if track.has_spatial else "no"}
        )
    if not as_json:
        sheet.show({}, rows)
