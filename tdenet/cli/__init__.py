"""The `tdenet` command. Each subcommand imports what it needs when it runs, so help is instant."""

import logging
import signal
import sys
from typing import Annotated

import typer

from tdenet import __version__
from tdenet.cli import (
    calibrate,
    convert,
    delay,
    demo,
    devices,
    direction,
    evaluate,
    experiment,
    export,
    harmonics,
    identify,
    library,
    locate,
    printer,
    report,
    serve,
    simulate,
    spatial,
    sync,
    track,
    train,
)
from tdenet.errors import TdenetError

app = typer.Typer(
    help="Find where sound comes from by estimating the time delay between microphones.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    delay.delay,
    direction.direction,
    track.track,
    locate.locate,
    sync.sync,
    devices.devices,
    harmonics.harmonics,
    identify.identify,
    serve.serve,
    demo.demo,
    train.train,
    simulate.simulate,
    evaluate.evaluate,
    report.report,
    calibrate.calibrate,
    convert.convert,
    export.export,
):
    app.command()(command)
app.add_typer(library.app, name="library")
app.add_typer(spatial.app, name="spatial")
app.add_typer(experiment.app, name="experiment")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tdenet {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tdenet.io.progress import is_rank_zero

        # Each rank of a training run sets itself up alike, and would repeat the same lines.
        if is_rank_zero() or not record.name.startswith("tdenet.training"):
            printer.report(record.levelname.lower(), record.getMessage())


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with one line and status 1."""
    logger = logging.getLogger("tdenet")
    logger.handlers = [_StderrHandler()]
    logger.level = logging.INFO
    # Unwinding, as Ctrl-C does, clears away what was half written.
    previous_handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(arguments, prog_name="tdenet")
    except (TdenetError, OSError) as error:
        printer.report("error", str(error))
        sys.exit(1)
    except MemoryError:
        printer.report("error", "out of memory")
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
