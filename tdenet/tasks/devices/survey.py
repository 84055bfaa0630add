"""The one call from recordings of one scene to the devices' clocks and positions."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.loading import Method, load_estimator
from tdenet.heads.layout import Layout, fit_layout, from_differences, layout_from_extremes
from tdenet.io.progress import track
from tdenet.ops.layout import distance_matrix
from tdenet.pipeline.recording import Audio, open_recording
from tdenet.tasks.devices.audio import DeviceAudio
from tdenet.tasks.devices.clocks import Clock, coarse_clocks
from tdenet.tasks.devices.delays import PairDelays, measure_pairs
from tdenet.tasks.devices.events import frame_arrivals, merge_frames
from tdenet.tasks.direction.results import rounded
from tdenet.tasks.position import WIDE_METHOD

# The time taken grows with the square of the devices, and the frames with the distance in air.
MAX_DEVICES, MAX_DISTANCE = 32, 100.0
_COARSE_CLOCK_ERROR_S = 0.02  # One frame of the onsets.
_MIN_SPREAD_M = 0.02  # A pair whose delays spread less than a sample has heard one source at most.
# A layout whose uncertainty passes these shares of its size gets a warning, and is given up.
_WARNING_SHARE, _USELESS_SHARE = 0.04, 0.25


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
    raw: str | None = None
    """How the files were read, if they have no header."""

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
    if isinstance(recordings, str) or not 2 <= len(recordings) <= MAX_DEVICES:
        raise TdenetError(f"give 2 to {MAX_DEVICES} recordings, one for each device")
    if dims not in (2, 3) or not 0 < max_distance <= MAX_DISTANCE:
        raise TdenetError(f"dims is 2 or 3, and the largest distance at most {MAX_DISTANCE:g} m")
    speed, estimator = speed_of_sound(temperature_c, speed), load_estimator(method).to(device)
    estimator.check_face()
    with ExitStack() as stack:
        devices = []
        for audio in track(recordings, "Reading"):
            scratch = stack.enter_context(tempfile.TemporaryFile())
            with open_recording(
                audio, rate, raw=raw, start=start, end=end, exact=True
            ) as recording:
                devices.append(DeviceAudio(recording, scratch))
        names = [audio.path or f"device {number}" for number, audio in enumerate(devices)]
        silent = [name for name, audio in zip(names, devices, strict=True) if not audio.is_heard]
        clocks = coarse_clocks(devices)
        if len(clocks) < 2:
            why = f", since {silent[0]} is silent" if silent else ""
            raise AudioError(f"{', '.join(names)}: no two of these share any sound{why}")
        rows = list(clocks)
        linked = [devices[row] for row in rows]
        # The coarse offset follows one source, and another may be at the other end of the line.
        max_delay = 2 * max_distance / speed + _COARSE_CLOCK_ERROR_S
        pairs = measure_pairs(linked, [*clocks.values()], estimator, max_delay)
    linked_names = [names[row] for row in rows]
    layout, layout_warnings = _fit_devices(pairs, dims, speed, linked_names)

    positions = np.full((len(devices), dims), np.nan)
    positions[rows], sources = _in_device_frame(layout)
    offsets, drifts = np.full((2, len(devices)), np.nan)
    for row, clock in zip(rows, _file_clocks(linked, [*clocks.values()], layout), strict=True):
        offsets[row], drifts[row] = clock.to_reference(0), clock.drift
    warnings = [
        f"{name} {'is silent, and ' if name in silent else ''}shares no sound with the rest"
        for row, name in enumerate(names)
        if row not in clocks
    ]
    warnings += [*layout_warnings, *_channel_warnings(pairs, linked_names)]
    return DevicesResult(
        tuple(names), positions, offsets, drifts, sources, layout.uncertainty, tuple(warnings), raw
    )


def _file_clocks(devices: list[DeviceAudio], coarse: list[Clock], layout: Layout) -> list[Clock]:
    """Each file's own time, with that of the first as the reference."""
    clocks = []
    corrections = zip(layout.offsets.tolist(), layout.drifts.tolist(), strict=True)
    for audio, clock, (offset, drift) in zip(devices, coarse, corrections, strict=True):
        refined = Clock(clock.offset + offset, clock.drift + drift)
        excerpt_to_file = Clock(audio.start, 1 / audio.time_scale - 1)
        clocks.append(refined.chain(excerpt_to_file))
    first_to_reference = clocks[0].inverse()
    return [first_to_reference.chain(clock) for clock in clocks]


def _channel_warnings(pairs: PairDelays, names: list[str]) -> list[str]:
    is_inverted = pairs.inverted.nanmean(-1) > 0.5
    if len(names) == 2:  # Sound cannot tell which of two is the wrong way round.
        is_inverted[0] = False
    warnings = [
        f"{names[row]} has inverted polarity, which is allowed for"
        for row in is_inverted.nonzero()[:, 0].tolist()
    ]
    copies = (pairs.identical == 1).nonzero().tolist()
    return warnings + [f"{names[a]} and {names[b]} are identical" for a, b in copies[:1]]


def _fit_devices(
    pairs: PairDelays, dims: int, speed: float, names: list[str]
) -> tuple[Layout, list[str]]:
    weights = pairs.drift_errors**-2
    drifts = from_differences(pairs.drifts, weights / weights.nanmean())
    arrivals = frame_arrivals(pairs.delays) - drifts * pairs.times[:, None]
    arrivals, times = merge_frames(arrivals, pairs.times)
    has_enough_devices = len(drifts) > dims + 1
    if has_enough_devices and arrivals.isfinite().any(0).all():
        spread = 2 * pairs.drift_errors.nanmedian(0).values
        fitted = fit_layout(arrivals, dims, times=times, drift_spread=spread, speed=speed)
        share = fitted.uncertainty / float(distance_matrix(fitted.positions).max())
        if share < _USELESS_SHARE:
            warning = f"the sources pin the layout down only to about {fitted.uncertainty:.2f} m"
            warnings = [warning] if share > _WARNING_SHARE else []
            return fitted._replace(drifts=fitted.drifts + drifts), warnings

    # A short recording cannot tell a small drift from none.
    drifts = drifts * (drifts.abs() > 2 * pairs.drift_errors.nanmedian(0).values)
    layout = layout_from_extremes(pairs.least, pairs.most, dims, speed)._replace(drifts=drifts)
    cause = "the sources do not" if has_enough_devices else f"{len(drifts)} devices are too few to"
    warnings = [
        f"{cause} pin the layout down: each distance is a lower bound, which is exact only if "
        "there was a source at both ends of the pair's line"
    ]
    is_measured = speed * (pairs.most - pairs.least) > _MIN_SPREAD_M
    unmeasured = (~is_measured).triu(1).nonzero().tolist()
    if unmeasured:
        warnings.append(
            f"no distance was measured for {len(unmeasured)} of the pairs, such as "
            f"{' and '.join(names[n] for n in unmeasured[0])}, and theirs are guesses: they share "
            "under two sources, or lie farther apart than --max-distance-m"
        )
    return layout, warnings


def _in_device_frame(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The devices and the sources in the frame that the first devices span."""
    origin, dims = layout.positions[0], layout.positions.shape[1]
    spanning = torch.cat([layout.positions[1:] - origin, torch.eye(dims)])[:dims]
    axes, triangle = torch.linalg.qr(spanning.T)
    axes = axes * torch.where(triangle.diag() < 0, -1, 1)
    return ((layout.positions - origin) @ axes).numpy(), ((layout.sources - origin) @ axes).numpy()
