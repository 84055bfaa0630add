"""Pictures of directions, positions and layouts."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from tdenet.io.atomic import StrPath
from tdenet.io.plots import check_plot, plain, save_figure
from tdenet.ops.angles import unit_vectors
from tdenet.tasks.devices.survey import DevicesResult
from tdenet.tasks.direction.results import DirectionResult
from tdenet.tasks.position import PositionResult

_AZIMUTH = "azimuth (°), left is positive"
_COLOURS = "YlGnBu"
_MAX_GAP = 0.2  # Between unit vectors; farther from every candidate, the map stays blank.
_DEVIATIONS_FOR_95 = 2.45  # An ellipse of this many holds 95 % of a normal distribution in a plane.


def plot_directions(results: Mapping[str, DirectionResult], path: StrPath) -> None:
    """Draw a row for each title: the map of the whole recording, and its frames if it has any."""
    check_plot(path, len(results))
    columns = 1 + any(result.frames for result in results.values())
    figure = Figure(figsize=(3 + 5 * columns, 0.5 + 3.2 * len(results)), layout="constrained")
    rows = figure.subplots(len(results), columns, squeeze=False)
    for row, (title, result) in zip(rows, results.items(), strict=True):
        row[0].set_title(plain(title), loc="left", fontsize=10)
        if result.map is not None:
            _draw_map(row[0], result.map, result)
        if result.frames:
            _draw_frames(row[1], result)
    save_figure(figure, path)


def _draw_map(axes: Axes, candidates: np.ndarray, result: DirectionResult) -> None:
    azimuth, elevation, log_probs = candidates.T
    heights = (log_probs - log_probs.min()) / (np.ptp(log_probs) + 1e-9)
    angles = [(source.azimuth_deg, source.elevation_deg) for source in result.sources]
    found = np.array(angles, float).reshape(-1, 2)
    if np.ptp(azimuth) < 1:
        axes.plot(elevation, heights)
        axes.vlines(found[:, 1], 0, 1, "tab:red")
        axes.set(xlabel="elevation (°)", ylabel="response")
        return
    if np.ptp(elevation) < 1:
        axes.plot(np.sort(azimuth), heights[azimuth.argsort()])
        axes.vlines(found[:, 0], 0, 1, "tab:red")
        axes.set_ylabel("response")
    else:
        across, up = torch.arange(-180.0, 181), torch.arange(-90.0, 91)
        tree = KDTree(unit_vectors(*torch.from_numpy(candidates[:, :2]).T))
        gaps, nearest = tree.query(unit_vectors(across, up[:, None]))
        image = np.where(gaps < _MAX_GAP, heights[nearest], np.nan)
        mesh = axes.pcolormesh(across.numpy(), up.numpy(), image, cmap=_COLOURS, rasterized=True)
        axes.figure.colorbar(mesh, label="response")
        x, y = found.T
        axes.scatter(x, y, 120, marker="o", facecolors="none", edgecolors="tab:red", linewidths=2)
        axes.set(ylabel="elevation (°)", ylim=(max(elevation.min() - 5, -90), 90))
    axes.set(xlabel=_AZIMUTH, xlim=(180, -180), xticks=range(-180, 181, 45))


def _draw_frames(axes: Axes, result: DirectionResult) -> None:
    rows = [
        (f.time, s.azimuth_deg, s.elevation_deg, s.confidence)
        for f in result.frames or ()
        for s in f.sources
    ]
    time, azimuth, elevation, confidence = np.array(rows, float).reshape(-1, 4).T
    has_azimuth = np.isfinite(azimuth).any()
    points = axes.scatter(
        time, azimuth if has_azimuth else elevation, 12, confidence, cmap=_COLOURS, vmin=0, vmax=1
    )
    axes.figure.colorbar(points, label="confidence")
    axes.set(xlabel="time (s)", ylabel=_AZIMUTH if has_azimuth else "elevation (°)")


def plot_layout(result: PositionResult | DevicesResult, path: StrPath) -> None:
    """Draw, from above, a source among its microphones, or devices among their sources."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    if isinstance(result, DevicesResult):
        axes.scatter(
            result.sources[:, 0], result.sources[:, 1], 25, "0.6", marker="x", label="sources"
        )
        _draw_points(axes, result.positions, [plain(Path(f).name) for f in result.files], "devices")
    else:
        _draw_source(axes, result)
        _draw_window_positions(axes, result)
        numbers = [str(number) for number in range(len(result.microphones))]
        _draw_points(axes, result.microphones, numbers, "microphones")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, path)


def _draw_points(axes: Axes, points: np.ndarray, names: list[str], label: str) -> None:
    axes.scatter(
        points[:, 0], points[:, 1], 50, "tab:orange", marker="^", edgecolors="k", label=label
    )
    for place in np.unique(points[np.isfinite(points).all(1), :2], axis=0):
        here = ", ".join(
            name for name, p in zip(names, points, strict=True) if (p[:2] == place).all()
        )
        axes.annotate(here, place, (6, 6), textcoords="offset points", fontsize=9)


def _draw_window_positions(axes: Axes, result: PositionResult) -> None:
    points = [frame.position for frame in result.frames or () if frame.position is not None]
    if points:
        x, y, _ = np.transpose(points)
        axes.plot(x, y, ".-", color="tab:red", linewidth=0.5, alpha=0.6, label="windows")


def _draw_source(axes: Axes, result: PositionResult) -> None:
    if result.position is None or result.covariance is None or result.map is None:
        return
    x, y, heights = result.map.transpose(2, 0, 1)
    mesh = axes.pcolormesh(x, y, heights, cmap=_COLOURS, rasterized=True)
    axes.figure.colorbar(mesh, label="response", shrink=0.7)
    variances, rotation = np.linalg.eigh(result.covariance[:2, :2])
    angle = np.linspace(0, 2 * np.pi, 100)
    radii = _DEVIATIONS_FOR_95 * np.sqrt(variances.clip(min=0))
    ellipse = rotation * radii @ [np.cos(angle), np.sin(angle)]
    axes.plot(*(ellipse + result.position[:2, None]), "tab:red", linewidth=1, label="95 % region")
    label = f"source, at a height of {result.position[2]:.2f} m"
    axes.scatter(
        result.position[0], result.position[1], 90, "tab:red", marker="*", label=label, zorder=3
    )
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
