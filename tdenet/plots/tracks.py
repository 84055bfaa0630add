"""A picture of the tracks of sources over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdenet.io.atomic import StrPath
from tdenet.io.plots import check_plot, plain, save_figure
from tdenet.tasks.tracks.results import TracksResult

_MAX_LEGEND = 10  # There are as many colours. Later tracks repeat them.


def plot_tracks(
    results: Mapping[str, TracksResult],
    path: StrPath,
    *,
    truth: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Draw a panel for each title, with a colour for each track. Fainter is less sure.

    `truth` is times `(n,)` in seconds and azimuths `(n, sources)` in degrees, NaN in pauses.
    """
    check_plot(path, len(results))
    figure = Figure(figsize=(9, 0.6 + 3 * len(results)), layout="constrained")
    panels = figure.subplots(len(results), squeeze=False)[:, 0]
    for panel, (title, result) in zip(panels, results.items(), strict=True):
        if truth:
            times = np.broadcast_to(truth[0][:, None], truth[1].shape)
            panel.scatter(times, truth[1], 70, "0.85", linewidths=0, label="truth")
        _draw(panel, result)
        panel.set_title(plain(title), loc="left", fontsize=10)
    panels[-1].set_xlabel("time (s)")
    save_figure(figure, path)


def _draw(panel: Axes, result: TracksResult) -> None:
    rows = [
        (frame.time, source.track, source.azimuth_deg, source.elevation_deg, source.confidence)
        for frame in result.frames
        for source in frame.sources
    ]
    time, tracks, azimuth, elevation, confidence = np.array(rows, float).reshape(-1, 5).T
    is_upright = np.isnan(azimuth).any()
    angle = elevation if is_upright else azimuth
    for track in np.unique(tracks).astype(int):
        own, colour = tracks == track, colormaps["tab10"](track % _MAX_LEGEND)
        panel.scatter(time[own], angle[own], 14, color=colour, alpha=confidence[own], linewidths=0)
        if track < _MAX_LEGEND:
            panel.scatter([], [], 14, color=colour, label=f"track {track}")
    limit = 90 if is_upright else 180
    panel.set(
        ylabel="elevation (°)" if is_upright else "azimuth (°), left is positive",
        ylim=(-1.04 * limit, 1.04 * limit),
        yticks=np.linspace(-limit, limit, 5),
    )
    if result.frames:
        first, last = result.frames[0], result.frames[-1]
        panel.set_xlim(first.time - first.duration / 2, last.time + last.duration / 2)
    panel.grid(axis="y", color="0.92")
    panel.set_axisbelow(True)
    if len(tracks):
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
