"""A picture of delay over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from tdenet.errors import TdenetError
from tdenet.inference.results import Frame
from tdenet.io.atomic import StrPath, atomic_path

MAX_PANELS = 24


def check_plot(path: StrPath, panels: int) -> None:
    """Refuse a plot that could not be written, before the work for it is done."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise TdenetError(f"{path}: name the plot .png, .svg or .pdf")
    if panels > MAX_PANELS:
        raise TdenetError(f"{path}: a plot holds at most {MAX_PANELS} recordings, not {panels}")


def plot_delays(
    tracks: Mapping[str, Sequence[Frame]],
    path: StrPath,
    *,
    truth: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Draw a panel of frames for each title. `truth` is times and delays, both in seconds."""
    check_plot(path, len(tracks))
    figure = Figure(figsize=(9, 0.9 + 2.2 * len(tracks)), layout="constrained")
    panels = figure.subplots(len(tracks), sharey=True, squeeze=False)[:, 0]
    for panel, (title, frames) in zip(panels, tracks.items(), strict=True):
        rows = [(frame.time, frame.delay, frame.confidence) for frame in frames]
        time, delay, confidence = np.array(rows, dtype=float).reshape(-1, 3).T
        panel.axhline(0, color="0.85", linewidth=0.8, zorder=0)
        if truth:
            panel.plot(truth[0], 1000 * truth[1], color="tab:red", linewidth=1, label="true delay")
            panel.legend(loc="upper right", frameon=False)
        points = panel.scatter(
            time, 1000 * delay, 12, confidence, cmap="YlGnBu", vmin=0, vmax=1, zorder=2
        )
        printable = title.encode(errors="replace").decode()
        panel.set_title(printable, loc="left", fontsize=10, parse_math=False)
        panel.set_ylabel("delay (ms), left is up")
    panels[-1].set_xlabel("time (s)")
    figure.colorbar(points, ax=list(panels), label="confidence", aspect=30, pad=0.015)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120, format=Path(path).suffix.lower()[1:])
