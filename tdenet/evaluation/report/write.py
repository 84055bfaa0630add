"""Every audio table and curve of the paper in one call, as JSON, CSV and HTML."""

import json
from collections.abc import Sequence
from pathlib import Path

import torch

from tdenet.estimators.loading import Method
from tdenet.evaluation.datasets.labels import is_labelled
from tdenet.evaluation.datasets.tde_simulation import find_splits
from tdenet.evaluation.delay.compare import evaluate
from tdenet.evaluation.delay.labelled import evaluate_labels
from tdenet.evaluation.delay.methods import DEFAULT_METHODS, load_methods
from tdenet.evaluation.delay.sweeps import Sweep, nearest, run_sweeps
from tdenet.evaluation.metrics import Record
from tdenet.evaluation.report.page import render_page
from tdenet.io.atomic import StrPath, check_output, write_text
from tdenet.io.tables import csv_line
from tdenet.scores import DEFAULT_MAX_DELAY

FORMAT_VERSION = 1
"""Of `report.json`, for the programs that read it."""
_MAIN_RT60 = 0.5  # That of the paper's table 1.


def write_report(
    sets: Sequence[StrPath],
    out: StrPath,
    methods: Sequence[Method] = DEFAULT_METHODS,
    *,
    limit: int | None = None,
    spacing: float | None = None,
    speed: float | None = None,
    max_delay: float = DEFAULT_MAX_DELAY,
    device: torch.device | str | None = None,
) -> Path:
    """Write `report.json`, `report.csv` and `report.html` to the folder `out`; return the last.

    Each of `sets` is a TDE-Simulation folder, which gets the paper's main table and its five
    sweeps, or anything that `evaluate_labels` takes. `limit` caps the recordings of a sweep.
    """
    targets = {suffix: Path(out, f"report.{suffix}") for suffix in ("json", "csv", "html")}
    for target in targets.values():
        check_output(target, sets)
    tables: list[tuple[str, Sequence[Record]]] = []
    sweeps: list[Sweep] = []
    for path in map(Path, sets):
        if is_labelled(path):
            scores = evaluate_labels(
                path, methods, spacing=spacing, speed=speed, max_delay=max_delay, device=device
            )
            tables.append((scores[0].describe(), scores))
            continue
        rt60 = nearest(find_splits(path), _MAIN_RT60)
        main = evaluate(path, methods, rt60s=[rt60], max_delay=max_delay, device=device)
        tables.append((f"{path.name}: {main[0].describe()}", main))
        sweeps += run_sweeps(path, load_methods(methods, device), max_delay, limit)

    records = [
        {"section": title, **score.to_dict()} for title, scores in tables for score in scores
    ]
    for sweep in sweeps:
        for value, point in sweep.points.items():
            records += [{"section": sweep.name, "value": value, **s.to_dict()} for s in point]
    columns = list(dict.fromkeys(key for record in records for key in record))
    lines = [csv_line(columns), *(csv_line(map(record.get, columns)) for record in records)]
    report = {"format_version": FORMAT_VERSION, "scores": records}
    write_text(targets["json"], json.dumps(report, indent=1))
    write_text(targets["csv"], "".join(lines))
    write_text(targets["html"], render_page(tables, sweeps))
    return targets["html"]
