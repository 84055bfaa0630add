"""A picture of harmonic tracks."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from tdenet.harmonics.base import FRAME, RATE
from tdenet.harmonics.tracks import HarmonicsResult
from tdenet.io.atomic import StrPath
from tdenet.io.plots import check_plot, plain, save_figure


def plot_harmonics(results: Mapping[str, HarmonicsResult], path: StrPath) -> None:
    """Draw a row for each title: f0 and direction over time, with a colour for each track."""
    check_plot(path, len(results))
    figure = Figure(figsize=(12, 0.5 + 3 * len(results)), layout="constrained")
    panels = figure.subplots(len(results), 2, squeeze=False)
    for (left, right), (title, result) in zip(panels, results.items(), strict=True):
        rows = [
            (f.time, s.track, s.f0, s.azimuth_deg, s.elevation_deg, s.amplitude)
            for f in result.frames
            for s in f.sources
        ]
        time, track, f0, azimuth, elevation, amplitude = np.array(rows, float).reshape(-1, 6).T
        sizes = 3 + 20 * amplitude / amplitude.max(initial=1e-30)
        is_upright = np.isnan(azimuth).any()
        span = result.frames[0].time - FRAME / RATE / 2, result.frames[-1].time + FRAME / RATE / 2
        for axes, values in ((left, f0), (right, elevation if is_upright else azimuth)):
            axes.scatter(
                time, values, sizes, track % 10, cmap="tab10", vmin=-0.5, vmax=9.5, linewidths=0
            )
            axes.set(xlabel="time (s)", xlim=span)
        left.set_title(plain(title), loc="left", fontsize=10)
        left.set_ylabel("f0 (Hz)")
        right.set(
            ylabel="elevation (°)" if is_upright else "azimuth (°), left is positive",
            ylim=(-185, 185),
        )
    save_figure(figure, path)
