"""A picture of each recording's offset over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdenet.io.atomic import StrPath
from tdenet.io.plots import check_plot, plain, save_figure
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.results import SyncResult, clocks_of

_MIN_RANGE_MS = 4.0  # Of the vertical axis, so that a steady offset does not look like noise.
_LABELLED_JUMPS = 12  # More labels would cover each other.


def plot_sync(result: SyncResult, path: StrPath) -> None:
    """Draw a panel for each recording: the offsets measured over its time, and its clock."""
    check_plot(path)
    clocks = clocks_of(result)
    reference = next(iter(clocks), None)
    rows = [row for row in range(len(result.files)) if row != reference or result.jumps[row]]
    heights = [2.4 if row in clocks else 0.3 for row in rows]
    figure = Figure(figsize=(9, 0.9 + sum(heights)), layout="constrained")
    panels = figure.subplots(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for row, panel in zip(rows, panels, strict=True):
        title = plain(result.files[row])
        if row in clocks:
            _draw_clock(panel, clocks[row], result.measurements[row])
            title += (
                f"\nstarts at {clocks[row].offset:+.4f} s, drifts by "
                f"{1e6 * clocks[row].drift:+.1f} ppm, confidence {result.confidences[row]:.2f}"
            )
        else:
            panel.set_axis_off()
            title += ": shares no sound with the rest"
        panel.set_title(title, loc="left", fontsize=10)
    if lines := next((panel.lines for panel in panels if panel.lines), None):
        figure.legend(handles=list(lines), loc="outside upper right", ncols=2, frameon=False)
    save_figure(figure, path)


def _draw_clock(axes: Axes, clock: Clock, measurements: np.ndarray) -> None:
    times, offsets = measurements.T
    jump_times = np.array([jump.time for jump in clock.jumps])
    # The reference has no measurements of its own, so its line goes a little past its last jump.
    last = times.max(initial=1.1 * jump_times.max(initial=0))
    corners = np.sort([0, last, *jump_times, *np.nextafter(jump_times, 0)])
    fitted = 1000 * (clock.to_reference(corners) - corners - clock.offset)
    axes.plot(times, 1000 * (offsets - clock.offset), ".", markersize=4, label="measured")
    axes.plot(corners, fitted, color="tab:red", linewidth=1, label="clock")
    for jump in clock.jumps[:_LABELLED_JUMPS]:
        middle = clock.to_reference(jump.time) - jump.time - clock.offset - jump.size / 2
        label, place = f"{1000 * jump.size:+.1f} ms", (jump.time, 1000 * middle)
        axes.annotate(label, place, (4, 0), textcoords="offset points", va="center", fontsize=9)
    low, high = axes.get_ylim()
    margin = max(_MIN_RANGE_MS - (high - low), 0) / 2
    axes.set(xlabel="time in the file (s)", ylabel="offset, less that\nat the start (ms)")
    axes.set_ylim(low - margin, high + margin)
