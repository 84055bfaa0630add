"""The one call from recordings of one scene to the devices' clocks and positions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import Method, load_estimator
from tdenet.heads.layout import Layout, fit_layout, layout_from_extremes
from tdenet.ops.layout import distance_matrix
from tdenet.pipeline.recording import Audio
from tdenet.tasks.devices.delays import measure_arrivals, measure_extremes
from tdenet.tasks.devices.frames import DeviceFrames
from tdenet.tasks.devices.polarity import check_devices
from tdenet.tasks.direction.results import rounded
from tdenet.tasks.position import WIDE_METHOD
from tdenet.tasks.sync.audio import store_recordings
from tdenet.tasks.sync.clock import Clock, Jump
from tdenet.tasks.sync.graph import (
    MAX_RECORDINGS,
    Placement,
    file_clocks,
    place_recordings,
    unplaced_warnings,
)
from tdenet.tasks.sync.results import clock_columns, clock_record

MAX_DISTANCE = 100.0  # The frames grow with it, and hold more and more sources at once.
_COARSE_CLOCK_ERROR_S = 0.02  # The offsets may follow a reflection, or lack a small drift.
_MIN_SPREAD_M = 0.02  # A pair whose delays spread less than a sample has heard one source at most.
_USELESS_SHARE = 0.25  # A layout whose uncertainty passes this share of its size is given up.
# One gets a warning past this uncertainty: simulated layouts of five devices that were 10 cm off
# all had more. The limit stays between these shares of the size, for a desk and for a field.
_WARNING_M, _WARNING_SHARES = 0.08, (0.01, 0.04)
# A source's place and its time fit any four arrivals, so only a fifth can show a wrong one.
_CHECKING_DEVICES = 5
_MIN_CHECKED_EVENTS = 5  # For each device: one for each of its unknowns, and one to spare.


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
    """How far the least sure distance may be off, in metres; infinite if they are lower bounds."""
    warnings: tuple[str, ...] = ()
    raw: str | None = None
    """How the files were read, if they have no header."""
    jumps: tuple[tuple[Jump, ...], ...] = ()
    """Of each recording, as `SyncResult` has them."""
    lower_bounds: np.ndarray | None = None
    """`(devices, devices)` if the layout is not pinned down, with NaN for a pair that has none."""

    @property
    def distances(self) -> np.ndarray:
        """Lower bounds stand as measured, since a layout that fits them all may stretch some."""
        distances = np.linalg.norm(self.positions - self.positions[:, None], axis=-1)
        if self.lower_bounds is None:
            return distances
        return np.where(np.isnan(self.lower_bounds), distances, self.lower_bounds)

    def to_dict(self, names: Sequence[str] = ()) -> dict[str, Any]:
        """The result as `tdenet devices --json` prints it. `names` stand in for the files."""
        return clock_record(self, names) | {
            "distances_m": rounded(self.distances, 4),
            "positions_m": rounded(self.positions, 4),
            "uncertainty_m": rounded(self.uncertainty, 4),
            "warnings": list(self.warnings),
        }


@torch.no_grad()
def locate_devices(
    recordings: Sequence[Audio],
    rate: float | None = None,
    *,
    method: Method = WIDE_METHOD,
    dims: int = 2,
    max_distance: float = 15.0,
    temperature_c: float = ROOM_TEMPERATURE_C,
    speed: float | None = None,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    device: torch.device | str | None = None,
) -> DevicesResult:
    """Find the clocks and the positions of devices that recorded the same sounds, at rest.

    Args:
        recordings: A file, a stream or samples for each device. The first channel of each is used.
        rate: The sample rate in hertz, for samples only.
        method: Any delay estimator, as for `estimate_delay`.
        dims: 2 for devices at about one height, or 3.
        max_distance: The most metres between two devices.
        temperature_c: Of the air.
        speed: In place of a temperature, the speed of sound in metres a second.
        raw: For files with no header, their `FORMAT:RATE:CHANNELS`, such as `s16le:16000:1`.
        start: Begin at this second of each recording. The offsets stay those of the whole files.
        end: Stop at this second of each.
        device: Where the estimator computes.
    """
    if isinstance(recordings, str) or not 2 <= len(recordings) <= MAX_RECORDINGS:
        raise TdenetError(f"give 2 to {MAX_RECORDINGS} recordings, one for each device")
    if dims not in (2, 3) or not 0 < max_distance <= MAX_DISTANCE:
        raise TdenetError(f"dims is 2 or 3, and the largest distance at most {MAX_DISTANCE:g} m")
    speed, estimator = speed_of_sound(temperature_c, speed), load_estimator(method).to(device)
    estimator.check_face()
    reading = {"raw": raw, "start": start, "end": end}
    with store_recordings(recordings, rate, "device", first_channel=True, **reading) as devices:
        names = [audio.name for audio in devices]
        placed = place_recordings(devices, are_sources_apart=True)
        if not placed:
            silent = [audio.name for audio in devices if not audio.is_heard]
            why = f", since {silent[0]} is silent" if silent else ""
            raise AudioError(f"{', '.join(names)}: no two of these share any sound{why}")
        rows = list(placed)
        linked, coarse = [devices[row] for row in rows], [own.clock for own in placed.values()]
        # The offsets so far follow one source, and another may be at the other end of the line.
        max_delay = 2 * max_distance / speed + _COARSE_CLOCK_ERROR_S
        frames, linked_names = DeviceFrames(linked, coarse, max_delay), [names[n] for n in rows]
        frames.is_inverted, channel_warnings = check_devices(frames, linked_names)
        drift_errors = [own.drift_error for own in placed.values()]
        layout, bounds, layout_warnings = _fit_devices(
            frames, estimator, drift_errors, dims, speed, linked_names
        )

    positions = np.full((len(devices), dims), np.nan)
    positions[rows], sources = _in_device_frame(layout)
    lower_bounds = None
    if bounds is not None:
        lower_bounds = np.full((len(devices), len(devices)), np.nan)
        lower_bounds[np.ix_(rows, rows)] = bounds.numpy()
    clocks = file_clocks(_refined_clocks(coarse, layout), linked)
    offsets, drifts, jumps = clock_columns(dict(zip(rows, clocks, strict=True)), len(devices))
    warnings = [
        *unplaced_warnings(rows, devices),
        *layout_warnings,
        *_clock_warnings(placed, jumps, names),
        *channel_warnings,
    ]
    return DevicesResult(
        files=tuple(names),
        positions=positions,
        offsets=offsets,
        drifts=drifts,
        sources=sources,
        uncertainty=layout.uncertainty,
        warnings=tuple(warnings),
        raw=raw,
        jumps=jumps,
        lower_bounds=lower_bounds,
    )


def _refined_clocks(coarse: list[Clock], layout: Layout) -> list[Clock]:
    """The layout's clocks say how much later a device hears than the `coarse` ones expect."""
    corrections = zip(layout.offsets.tolist(), layout.drifts.tolist(), strict=True)
    return [
        clock.through(Clock(-lateness / (1 + drift), drift))
        for clock, (lateness, drift) in zip(coarse, corrections, strict=True)
    ]


def _clock_warnings(
    placed: dict[int, Placement], jumps: Sequence[Sequence[Jump]], names: list[str]
) -> list[str]:
    repeating = [
        f"{names[row]}: the sound repeats, and several offsets fit; tdenet sync lists them"
        for row, own in placed.items()
        if own.link and own.link.rivals
    ]
    jumping = [
        f"{name}: its clock jumps, first by {1000 * own[0].size:+.1f} ms at {own[0].time:.1f} s, "
        "which is allowed for"
        for name, own in zip(names, jumps, strict=True)
        if own
    ]
    return repeating + jumping


def _fit_devices(
    frames: DeviceFrames,
    estimator: Estimator,
    drift_errors: list[float],
    dims: int,
    speed: float,
    names: list[str],
) -> tuple[Layout, torch.Tensor | None, list[str]]:
    """The layout, the pairs' lower bounds if it rests on those alone, and the warnings."""
    has_enough_devices = frames.count > dims + 1
    if has_enough_devices:
        arrivals, times = measure_arrivals(frames, estimator)
        if arrivals.isfinite().any(0).all():
            spread = torch.tensor(drift_errors)
            fitted = fit_layout(arrivals, dims, times=times, drift_spread=spread, speed=speed)
            size = float(distance_matrix(fitted.positions).max())
            if fitted.uncertainty < _USELESS_SHARE * size:
                doubts = _uncertainty_warnings(fitted.uncertainty, size)
                return fitted, None, doubts + _unchecked_warnings(arrivals, names)

    least, most = measure_extremes(frames, estimator)
    layout = layout_from_extremes(least, most, dims, speed)
    cause = "the sources do not" if has_enough_devices else f"{frames.count} devices are too few to"
    warnings = [
        f"{cause} pin the layout down: each distance is a lower bound, which is exact only if "
        "there was a source at both ends of the pair's line"
    ]
    is_measured = speed * (most - least) > _MIN_SPREAD_M
    unmeasured = (~is_measured).triu(1).nonzero().tolist()
    if unmeasured:
        warnings.append(
            f"no distance was measured for {len(unmeasured)} of the pairs, such as "
            f"{' and '.join(names[n] for n in unmeasured[0])}, and theirs are guesses: they share "
            "under two sources, or lie farther apart than --max-distance-m"
        )
    return layout, speed * (most - least) / 2, warnings


def _uncertainty_warnings(uncertainty: float, size: float) -> list[str]:
    least, most = (share * size for share in _WARNING_SHARES)
    if uncertainty <= min(max(_WARNING_M, least), most):
        return []
    return [f"the sources pin the layout down only to about {uncertainty:.2f} m"]


def _unchecked_warnings(arrivals: torch.Tensor, names: list[str]) -> list[str]:
    """Where no arrival checks another, a wrong layout fits as well, whatever its uncertainty."""
    if len(names) < _CHECKING_DEVICES:
        return [
            f"{len(names)} devices are too few to check the layout, which may be far off: "
            f"use {_CHECKING_DEVICES} or more"
        ]
    is_known = arrivals.isfinite()
    is_unchecked = is_known[is_known.sum(-1) >= _CHECKING_DEVICES].sum(0) < _MIN_CHECKED_EVENTS
    if not is_unchecked.any():
        return []
    least_heard = int(is_known.sum(0).where(is_unchecked, torch.inf).argmin())
    return [
        f"{names[least_heard]} shares too few sounds with {_CHECKING_DEVICES - 1} other "
        "devices at once to check the layout, which may be far off"
    ]


def _in_device_frame(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The devices and the sources in the frame that the first devices span."""
    origin, dims = layout.positions[0], layout.positions.shape[1]
    spanning = torch.cat([layout.positions[1:] - origin, torch.eye(dims)])[:dims]
    axes, triangle = torch.linalg.qr(spanning.T)
    axes = axes * torch.where(triangle.diag() < 0, -1, 1)
    return ((layout.positions - origin) @ axes).numpy(), ((layout.sources - origin) @ axes).numpy()
