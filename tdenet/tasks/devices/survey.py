"""The one call from recordings of one scene to the devices' clocks and positions."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdenet.air import speed_of_sound
from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.loading import Method, load_estimator
from tdenet.heads.layout import Layout, fit_layout, from_differences, layout_from_extremes
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track
from tdenet.ops.layout import distance_matrix
from tdenet.pipeline.recording import open_recording
from tdenet.tasks.devices.clocks import Clock, rough_clocks
from tdenet.tasks.devices.events import frame_arrivals, merge_frames
from tdenet.tasks.devices.frames import PairDelays, measure_pairs
from tdenet.tasks.devices.tapes import Tape
from tdenet.tasks.direction.results import rounded
from tdenet.tasks.position import WIDE_METHOD

MAX_DEVICES, MAX_DISTANCE = 32, 100.0
_CLOCK_ERROR_S, _LEAST_SPREAD = 0.02, 0.02
_SURE, _USELESS = 0.04, 0.25  # Uncertainties, as shares of the layout's size.


@dataclass(frozen=True)
class DevicesResult:
    """A row for each recording, in metres and seconds. One that shares no sound has NaN.

    Sound cannot tell where the layout is, nor how it is turned or mirrored. So the first device is
    at the origin, the second on +x, the third towards +y and the fourth towards +z.
    """

    files: tuple[str, ...]
    positions: np.ndarray
    offsets: np.ndarray
    """When each recording starts, on the clock of the first."""
    drifts: np.ndarray
    """How much faster each clock runs than the first: 30e-6 is 30 ppm."""
    sources: np.ndarray
    uncertainty: float
    """The standard deviation of the least sure distance; infinite if they are lower bounds."""
    warnings: tuple[str, ...] = ()

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.positions - self.positions[:, None], axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet devices --json` prints it."""
        return {
            "files": list(self.files),
            "distances_m": rounded(self.distances, 4),
            "positions_m": rounded(self.positions, 4),
            "offsets_s": rounded(self.offsets, 6),
            "drifts_ppm": rounded(1e6 * self.drifts, 2),
            "uncertainty_m": rounded(self.uncertainty, 4),
            "warnings": list(self.warnings),
        }


@torch.no_grad()
def locate_devices(
    recordings: Sequence[StrPath | Tensor | np.ndarray],
    rate: float | None = None,
    *,
    method: Method = WIDE_METHOD,
    dims: int = 2,
    max_distance: float = 15.0,
    temperature_c: float = 20.0,
    device: torch.device | str | None = None,
) -> DevicesResult:
    """Find the clocks and the positions of devices that recorded the same sounds, at rest.

    Args:
        recordings: A file for each device, or samples. The first channel of each is used.
        rate: The sample rate in hertz, for samples only.
        method: Any delay estimator, as for `estimate_delay`.
        dims: 2 for devices at about one height, or 3.
        max_distance: The most metres between two devices.
        temperature_c: Of the air.
        device: Where the estimator computes.
    """
    if isinstance(recordings, str) or not 2 <= len(recordings) <= MAX_DEVICES:
        raise TdenetError(f"give 2 to {MAX_DEVICES} recordings, one for each device")
    if dims not in (2, 3) or not 0 < max_distance <= MAX_DISTANCE:
        raise TdenetError(f"dims is 2 or 3, and the largest distance at most {MAX_DISTANCE:g} m")
    speed, estimator = speed_of_sound(temperature_c), load_estimator(method).to(device)
    estimator.check_face()
    with ExitStack() as stack:
        tapes = []
        for source in track(recordings, "Reading"):
            with open_recording(source, rate) as recording:
                tapes.append(Tape(recording, stack.enter_context(tempfile.TemporaryFile())))
        names = [tape.name if rate is None else f"device {n}" for n, tape in enumerate(tapes)]
        if len(clocks := rough_clocks(tapes)) < 2:
            raise AudioError(f"{', '.join(names)}: no two of these share any sound")
        # The rough offset follows one source, and another may be at the other end of the line.
        max_delay = 2 * max_distance / speed + _CLOCK_ERROR_S
        pairs = measure_pairs([tapes[n] for n in clocks], [*clocks.values()], estimator, max_delay)
    layout, warnings = _solve(pairs, dims, speed, [names[n] for n in clocks])

    rows, first = [*clocks], None
    positions, (offsets, drifts) = (
        np.full((len(tapes), dims), np.nan),
        np.full((2, len(tapes)), np.nan),
    )
    positions[rows], sources = _upright(layout)
    for row, offset, drift in zip(
        rows, layout.offsets.tolist(), layout.drifts.tolist(), strict=True
    ):
        rough, own = clocks[row], Clock(0, 1 / tapes[row].stretch - 1)
        clock = Clock(rough.offset + offset, rough.drift + drift).then(own)
        clock = (first := first or clock.inverse()).then(clock)
        offsets[row], drifts[row] = clock.when(0), clock.drift
    loners = [
        f"{name} shares no sound with the rest" for n, name in enumerate(names) if n not in clocks
    ]
    return DevicesResult(
        tuple(names), positions, offsets, drifts, sources, layout.uncertainty, (*loners, *warnings)
    )


def _solve(
    pairs: PairDelays, dims: int, speed: float, names: list[str]
) -> tuple[Layout, list[str]]:
    weights = pairs.drift_errors**-2
    drifts = from_differences(pairs.drifts, weights / weights.nanmean())
    arrivals, times = merge_frames(
        frame_arrivals(pairs.delays) - drifts * pairs.times[:, None], pairs.times
    )
    if len(drifts) > dims + 1 and arrivals.isfinite().any(0).all():
        spread = 2 * pairs.drift_errors.nanmedian(0).values
        fitted = fit_layout(arrivals, dims, times=times, drift_spread=spread, speed=speed)
        share = fitted.uncertainty / float(distance_matrix(fitted.positions).max())
        if share < _USELESS:
            doubt = f"the sources pin the layout down only to about {fitted.uncertainty:.2f} m"
            return fitted._replace(drifts=fitted.drifts + drifts), [doubt] * (share > _SURE)

    # A short recording cannot tell a small drift from none.
    drifts = drifts * (drifts.abs() > 2 * pairs.drift_errors.nanmedian(0).values)
    layout = layout_from_extremes(pairs.least, pairs.most, dims, speed)._replace(drifts=drifts)
    cause = (
        f"{len(drifts)} devices are too few to" if len(drifts) <= dims + 1 else "the sources do not"
    )
    warnings = [
        f"{cause} pin the layout down: each distance is a lower bound, which is exact only if "
        "there was a source at both ends of the pair's line"
    ]
    unmeasured = (~(speed * (pairs.most - pairs.least) > _LEAST_SPREAD)).triu(1).nonzero().tolist()
    if unmeasured:
        warnings.append(
            f"no distance was measured for {len(unmeasured)} of the pairs, such as "
            f"{' and '.join(names[n] for n in unmeasured[0])}, and theirs are guesses: they share "
            "under two sources, or lie farther apart than --max-distance-m"
        )
    return layout, warnings


def _upright(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The devices and the sources in the frame that the first devices span."""
    origin, dims = layout.positions[0], layout.positions.shape[1]
    spanning = torch.cat([layout.positions[1:] - origin, torch.eye(dims)])[:dims]
    axes, triangle = torch.linalg.qr(spanning.T)
    axes = axes * torch.where(triangle.diag() < 0, -1, 1)
    return ((layout.positions - origin) @ axes).numpy(), ((layout.sources - origin) @ axes).numpy()
