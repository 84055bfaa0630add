"""`tdenet experiment`."""

from pathlib import Path
from typing import Annotated

import typer

import tdenet
from tdenet.cli import options
from tdenet.cli.printer import Printer

app = typer.Typer(help="Run the experiments of the papers.", no_args_is_help=True)

_Folder = Annotated[Path, typer.Argument(help="A folder of audio.")]
_Methods = Annotated[list[str] | None, typer.Option(help="May be repeated.  [default: all]")]
_Trials = Annotated[int, typer.Option(help="For each condition.")]


@app.command()
def distances(
    speech: _Folder,
    noise: _Folder,
    method: _Methods = None,
    trials: _Trials = 20,
    seed: int = 0,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
) -> None:
    """The distance between two devices in the five scenarios of Hon et al."""
    printer = Printer(as_json, as_csv)
    records = tdenet.evaluate_distances(
        speech, noise, trials=trials, seed=seed, **options.only_given(methods=method)
    )
    printer.scores(records)


@app.command()
def hrtfs(
    sounds: _Folder,
    hrtf: Annotated[
        list[str] | None, typer.Option(metavar="SOFA", help="May be repeated.  [default: kemar]")
    ] = None,
    listener: Annotated[
        str | None,
        typer.Option(metavar="SOFA", help="Localize with this head.  [default: each set itself]"),
    ] = None,
    method: _Methods = None,
    snr_db: Annotated[list[float] | None, typer.Option(help="[default: 40 to -40]")] = None,
    trials: _Trials = 16,
    seed: int = 0,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """MacDonald's 72 azimuths, for one head or several side by side."""
    from tdenet.evaluation.report.charts import plot_figures

    printer = Printer(as_json, as_csv)
    options.check_plot(plot, [*(hrtf or ()), listener])
    settings = options.only_given(hrtfs=hrtf, listener=listener, costs=method, snrs_db=snr_db)
    records = tdenet.evaluate_hrtfs(sounds, trials=trials, seed=seed, **settings)
    printer.scores(records)
    if plot:
        plot_figures(records, plot)


@app.command()
def harmonics(
    method: _Methods = None,
    speech: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also try these voices in a room.")
    ] = None,
    trials: _Trials = 20,
    seed: int = 0,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
    plot: options.Plot = None,
) -> None:
    """The scenarios of Pessentheiner et al. The plot shows the distributions over the trials."""
    from tdenet.evaluation.report.charts import plot_distributions
    from tdenet.harmonics.estimate import METHODS

    printer = Printer(as_json, as_csv)
    options.check_plot(plot, [])
    records = tdenet.evaluate_harmonics(
        method or tuple(METHODS), speech=speech, trials=trials, seed=seed
    )
    printer.scores(records)
    if plot:
        plot_distributions(records, plot)


@app.command()
def library(
    db: options.Database,
    rooms: Annotated[Path, typer.Argument(help="A folder of impulse responses.")],
    speech: Annotated[Path, typer.Argument(help="A folder of speech, for babble.")],
    noise: Annotated[
        list[Path] | None, typer.Option(help="A file or folder: one more kind.")
    ] = None,
    outside: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Tracks that are not in the library.")
    ] = None,
    queries: Annotated[
        str, typer.Option(help="noisy, short (1 s), or changed (in speed, tempo or pitch).")
    ] = "noisy",
    trials: _Trials = 1000,
    seed: int = 0,
    as_json: options.Json = False,
    as_csv: options.Csv = False,
) -> None:
    """Lee and Kim's noisy queries, or others, cut from the library's own files."""
    printer = Printer(as_json, as_csv)
    records = tdenet.evaluate_library(
        db, rooms, speech, noise or (), outside=outside, trials=trials, seed=seed, queries=queries
    )
    printer.scores(records)
