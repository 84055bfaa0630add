"""The loop of the commands that answer for each recording, and perhaps for each of its windows."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from tdenet.cli.inputs import Input
from tdenet.cli.printer import Printer, Row

RowsOf = Callable[[Any], list[Row]]
"""The rows of a table or CSV for one answer, which is a result or one of its frames."""


def print_answers(
    printer: Printer,
    inputs: Iterable[Input],
    estimate: Callable[..., Any],
    rows_of: RowsOf,
    *,
    has_frames: bool,
) -> Iterator[tuple[Input, Any]]:
    """Print and yield the result of each input. A bad one is reported, and the others still run.

    `estimate(input)` gives the result. For live frames, it gets `on_frame` too.
    """
    for given in inputs:
        is_live = has_frames and (given.is_live or printer.json_frames)
        live = {"on_frame": partial(_print_frame, printer, given, rows_of)} if is_live else {}
        with printer.reporting_failure(given):
            result = estimate(given, **live)
            record = given.record() | result.to_dict()
            if not has_frames:  # A plot may have needed them.
                record.pop("frames", None)
            answers = list(result.frames) if has_frames and not is_live else []
            if not (has_frames and printer.as_csv):  # In CSV, each time is a number.
                answers.append(result)
            printer.result(record, _labelled_rows(given, answers, rows_of), given.title)
            yield given, result


def _print_frame(printer: Printer, given: Input, rows_of: RowsOf, frame: Any) -> None:
    printer.frame(given.record() | frame.to_dict(), _labelled_rows(given, [frame], rows_of))


def _labelled_rows(given: Input, answers: list[Any], rows_of: RowsOf) -> Iterator[Row]:
    labels = {"file": given.name, "face": given.face, "time_s": "all"}
    return ({**labels, **row} for answer in answers for row in rows_of(answer))
