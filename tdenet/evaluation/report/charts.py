"""Pictures of the records of an experiment."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from tdenet.evaluation.metrics import Figures
from tdenet.io.atomic import StrPath
from tdenet.io.plots import plain, save_figure

_COLOURS = 10  # In Matplotlib's cycle. Further scenes take them again, dotted.


def plot_figures(records: Sequence[Figures], path: StrPath) -> None:
    """A panel for each figure, with a line over the conditions for each method."""
    keys = list(records[0].figures)
    figure = Figure(figsize=(4.5 * len(keys), 4.5), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for method in dict.fromkeys(record.method for record in records):
            own = [record for record in records if record.method == method]
            label = plain(method) if key == keys[0] else None
            axes.plot([r.scene for r in own], [r.figures[key] for r in own], ".-", label=label)
        axes.set_ylabel(key.replace("_", " "))
        axes.tick_params("x", rotation=60)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save_figure(figure, path)


def plot_distributions(records: Sequence[Figures], path: StrPath) -> None:
    """A row for each method and a column for each figure, with its distribution in each scene."""
    keys, methods = list(records[0].figures), [*dict.fromkeys(r.method for r in records)]
    figure = Figure(figsize=(3.5 * len(keys), 1.5 + 2.6 * len(methods)), layout="constrained")
    panels = figure.subplots(len(methods), len(keys), squeeze=False)
    scenes = [*dict.fromkeys(record.scene for record in records)]
    for record in records:
        row, number = methods.index(record.method), scenes.index(record.scene)
        for axes, key in zip(panels[row], keys, strict=True):
            values = [value for value in record.trials[key] if not math.isnan(value)]
            if values:
                label = record.scene if axes is panels[0, 0] else None
                cycle, colour = divmod(number, _COLOURS)
                axes.ecdf(
                    values, label=label, color=f"C{colour}", linestyle=":" if cycle % 2 else "-"
                )
            axes.set_xlabel(key.replace("_", " "))
        panels[row, 0].set_ylabel(f"{plain(record.method)}: share of trials")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    save_figure(figure, path)
