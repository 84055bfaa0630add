"""A picture of delay over time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from tdenet.io.atomic import StrPath
from tdenet.io.plots import check_plot, plain, save_figure
from tdenet.tasks.delay.results import Frame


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
        panel.set_title(plain(title), loc="left", fontsize=10)
        panel.set_ylabel("delay (ms), left is up")
    panels[-1].set_xlabel("time (s)")
    figure.colorbar(points, ax=list(panels), label="confidence", aspect=30, pad=0.015)
    save_figure(figure, path)
