"""The report as one HTML page that needs no other file, script or network."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from tdenet import __version__
from tdenet.evaluation.delay.sweeps import Sweep
from tdenet.evaluation.metrics import TITLES, Record

# A method may be a long path. The legend keeps its end, which tells it from the others.
_LEGEND_CHARACTERS = 40
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff }
h2 { margin: 2.5rem 0 0 } h2::first-letter { text-transform: uppercase }
p { margin: .3rem 0; color: #555 } img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
"""


def render_page(tables: Sequence[tuple[str, Sequence[Record]]], sweeps: Sequence[Sweep]) -> str:
    """A section for each titled table of scores, then one for each sweep."""
    sections = [_heading(title) + _scores(scores) for title, scores in tables]
    sections += [
        _heading(sweep.name, sweep.caption) + _chart(sweep) + _points(sweep) for sweep in sweeps
    ]
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>tdenet evaluation</title><style>{_STYLE}</style><h1>Evaluation</h1>"
        f"<p>tdenet {__version__}. Brackets and bands are 95 % intervals, from a bootstrap over "
        "recordings.</p>\n" + "\n".join(sections) + "\n</html>\n"
    )


def _heading(title: str, caption: str = "") -> str:
    return f"<h2>{html.escape(title)}</h2><p>{html.escape(caption)}</p>"


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<div><table>{line('th', header)}{body}</table></div>"


def _scores(scores: Sequence[Record]) -> str:
    return _table(scores[0].cells(), (score.cells().values() for score in scores))


def _points(sweep: Sweep) -> str:
    by_method = zip(*sweep.points.values(), strict=True)
    rows = (
        [row[0].method, *(f"{getattr(s, sweep.metric).value:.3f}" for s in row)]
        for row in by_method
    )
    return _table([sweep.axis, *(f"{value:g}" for value in sweep.points)], rows)


@mpl.rc_context({"text.parse_math": False, "svg.hashsalt": "tdenet"})
def _chart(sweep: Sweep) -> str:
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    axes, along = figure.subplots(), list(sweep.points)
    lines, names = [], []
    for scores in zip(*sweep.points.values(), strict=True):
        value, low, high = np.array([getattr(score, sweep.metric) for score in scores]).T
        lines += axes.plot(along, value, marker="o", markersize=4)
        axes.fill_between(along, low, high, color=lines[-1].get_color(), alpha=0.15, linewidth=0)
        names.append(scores[0].method[-_LEGEND_CHARACTERS:].encode(errors="replace").decode())
    axes.set(xlabel=sweep.axis, ylabel=TITLES[sweep.metric], ylim=(0, None))
    axes.set_xscale("log" if sweep.is_logarithmic else "linear")
    axes.set_xticks(along, [f"{value:g}" for value in along])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(lines, names, loc="outside right upper", frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    description = html.escape(f"{TITLES[sweep.metric]} against {sweep.axis}")
    return f'<img alt="{description}" src="{source}">'
