"""The one call from recordings to the position of a source."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.estimators.loading import Method, load_estimator
from tdenet.heads.position import Position, PositionHead
from tdenet.io.faces import Face
from tdenet.io.geometry import Mics, read_geometry
from tdenet.ops.correlation import Band
from tdenet.pipeline.background import SHARED_ONLY
from tdenet.pipeline.onsets import OnsetScorer
from tdenet.pipeline.pairs import PairScorer, device_of
from tdenet.pipeline.recording import Audio, files_of, open_recording
from tdenet.pipeline.run import Observation, Pipeline, check_window
from tdenet.scores import DelayScores, stands_out
from tdenet.tasks.direction.results import rounded

WIDE_METHOD = "gcc-phat"
"""The default for microphones that are metres apart, which no shipped network was trained on."""

# The cells along a side of the map, and half of that side as a share of what it must show.
_MAP_CELLS, _MAP_HALF_SIDE = 161, 0.7
# A position that is unsure by more than this share of its distance is little but a direction.
_MAX_RELATIVE_ERROR = 0.25
# A height over a nearly flat array is pointed out if it is unsure by this share of the array's
# width, which is 0.3 m in a room.
_MAX_HEIGHT_ERROR = 0.05
# Paths that differ by less give delays that cannot be told from none.
_EQUIDISTANT_M = 0.01
_UNSURE_HEIGHT = "the microphones are nearly in a plane, so the source's height over it is unsure"
_UNSURE_HEIGHT_IF_FLAT = (
    "the microphones are in a plane, so the source's height over it is unsure; if it lies in that "
    "plane, give --dims 2"
)
_SHARED_OR_CENTRAL = (
    "the only sound is steady and has no delay: a source equally far from all microphones, or "
    "noise that the channels share"
)


class _Located:
    """What a frame and a whole result share."""

    position: np.ndarray | None
    covariance: np.ndarray | None
    warnings: tuple[str, ...]

    @property
    def uncertainty(self) -> np.ndarray | None:
        """One standard deviation along x, y and z."""
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))

    def to_dict(self) -> dict[str, Any]:
        return {
            "position_m": rounded(self.position, 4),
            "uncertainty_m": rounded(self.uncertainty, 4),
            "covariance_m2": rounded(self.covariance, 8),
            "warnings": list(self.warnings),
        }


@dataclass(frozen=True)
class PositionFrame(_Located):
    """The position in the window centred on `time`, in seconds; otherwise as `PositionResult`."""

    time: float
    position: np.ndarray | None
    covariance: np.ndarray | None
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"time_s": round(self.time, 6), **super().to_dict()}


@dataclass(frozen=True)
class PositionResult(_Located):
    """In metres, in the coordinates of the microphones. With no evidence, the position is None."""

    position: np.ndarray | None
    covariance: np.ndarray | None
    microphones: np.ndarray
    warnings: tuple[str, ...] = ()
    map: np.ndarray | None = field(default=None, repr=False, compare=False)
    """`(rows, columns, 3)`: x, y and the score, in the level plane through the source."""
    frames: tuple[PositionFrame, ...] | None = None
    """None unless windows were asked for."""

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet locate --json` prints it."""
        frames = {} if self.frames is None else {"frames": [f.to_dict() for f in self.frames]}
        return super().to_dict() | frames


@torch.no_grad()
def locate_source(
    audio: Audio,
    rate: float | None = None,
    *,
    mics: Mics,
    method: Method = WIDE_METHOD,
    face: Face | None = None,
    dims: int | None = None,
    reach: float | None = None,
    channels: Sequence[int] | None = None,
    band: Band | None = None,
    window: float | None = None,
    hop: float | None = None,
    temperature_c: float = ROOM_TEMPERATURE_C,
    speed: float | None = None,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    on_frame: Callable[[PositionFrame], None] | None = None,
    device: torch.device | str | None = None,
) -> PositionResult:
    """Find the position of one source near synchronised microphones.

    `dims` and `reach` are those of `PositionHead`, and the rest those of `estimate_direction`.
    """
    check_window(window, hop)
    geometry = read_geometry(mics, files_of(audio))
    estimator = load_estimator(method, face=face)
    device = device or device_of(audio, estimator)
    locator = _Locator(
        geometry.positions, speed_of_sound(temperature_c, speed), reach, dims, device
    )
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        recording = recording.pick_microphones(geometry, channels)
        pair_scorer = PairScorer.for_array(estimator, locator.head, recording.rate, band)
        scorer = OnsetScorer(pair_scorer).to(device)

        def to_frames(windows: Observation) -> list[PositionFrame]:
            heard = windows.status.heard
            scores = scorer.score(windows.evidence, heard)
            frames = []
            for row, time in enumerate(windows.times):
                found = locator.locate(scores, heard, row)
                frames.append(PositionFrame(time, found.position, found.covariance, found.warnings))
            return frames

        pipeline = Pipeline(recording, scorer, to_frames, window, hop, ignore="steady")
        total, frames = pipeline.run(on_frame)
    heard, warnings = total.status.heard, total.warnings
    if total.is_shared_noise and not locator.has_equidistant_point():
        return PositionResult(
            None, None, geometry.positions, (*warnings, SHARED_ONLY), None, frames
        )
    if total.layers and total.is_foreground:
        warnings = (*warnings, total.layers.note())
    result = locator.locate(scorer.score(total.evidence, heard), heard, 0, with_map=True)
    if total.is_shared_noise:
        warnings = (*warnings, _SHARED_OR_CENTRAL)
    return replace(result, warnings=(*warnings, *result.warnings), frames=frames)


class _Locator:
    """The position head, for whichever of the microphones at `positions` hold sound."""

    def __init__(
        self,
        positions: np.ndarray,
        speed: float,
        reach: float | None,
        dims: int | None,
        device: torch.device | str,
    ) -> None:
        self._positions, self._device, self._min_channels = positions, device, (dims or 2) + 1
        self._make_head = functools.partial(PositionHead, speed=speed, reach=reach, dims=dims)
        self.head = self._make_head(positions).to(device)

    def has_equidistant_point(self) -> bool:
        """Whether a sound can reach all microphones at once, as from the centre of a ring."""
        offsets = self._positions - self._positions.mean(0)
        squares = np.square(offsets).sum(-1)
        centre, *_ = np.linalg.lstsq(2 * offsets, squares - squares.mean(), rcond=None)
        distances = np.linalg.norm(offsets - centre, axis=-1)
        return bool(np.ptp(distances) < _EQUIDISTANT_M)

    def locate(
        self, scores: DelayScores, heard: Tensor, row: int, *, with_map: bool = False
    ) -> PositionResult:
        """From a `row` of `scores` `(clips, pairs, lags)` and of `heard` `(clips, channels)`."""
        heard, head = heard[row], self.head
        if heard.sum() < self._min_channels:
            return PositionResult(None, None, self._positions, ("too few channels hold sound",))
        scores = DelayScores(scores.log_probs[row, heard[head.pairs].all(-1)], scores.step)
        if stands_out(scores).sum() < 2:
            return PositionResult(None, None, self._positions, ("the channels share no sound",))
        if not heard.all():
            head = self._make_head(self._positions[heard.cpu().numpy()]).to(self._device)
        found: Position = head(scores)
        return PositionResult(
            found.point.numpy(),
            found.covariance.numpy(),
            self._positions,
            tuple(_warnings(head, found)),
            _response_map(head, scores, found) if with_map else None,
        )


def _warnings(head: PositionHead, found: Position) -> Iterator[str]:
    if head.rank == 1:
        yield "the microphones are in a line, so the source may be anywhere around it"
    elif head.rank < found.dims:
        yield "the microphones are in a plane, so the source may be on its other side"
    if len(head.offsets) == found.dims + 1:
        yield "with so few microphones nothing checks the position, and a second may fit"
    agreeing = int(found.agreeing.sum())
    if agreeing <= len(head.pairs) / 2:
        yield f"only {agreeing} of {len(head.pairs)} pairs agree; check the geometry and the band"
    distance = float((found.point - head.centre).norm())
    normal = head.axes[2].cpu().double()
    height_error = math.sqrt(max(float(normal @ found.covariance @ normal), 0))
    error = float(found.covariance.trace().sqrt())
    if head.is_nearly_flat and height_error > _MAX_HEIGHT_ERROR * head.aperture:
        yield _UNSURE_HEIGHT if head.rank == 3 else _UNSURE_HEIGHT_IF_FLAT
        error = math.sqrt(max(error**2 - height_error**2, 0))
    if error > _MAX_RELATIVE_ERROR * max(distance, head.aperture) or distance > head.reach:
        yield "the source is too far from the microphones for its distance to be told"


def _response_map(head: PositionHead, scores: DelayScores, found: Position) -> np.ndarray:
    """`PositionResult.map`, over a square that holds the microphones and the source."""
    points = torch.cat([head.offsets.cpu() + head.centre, found.point[None]])[:, :2]
    low, high = points.aminmax(dim=0)
    half_side = _MAP_HALF_SIDE * max(float((high - low).max()), 0.1)
    steps = half_side * torch.linspace(-1, 1, _MAP_CELLS).double()
    plane = torch.cartesian_prod(steps, steps).flip(-1) + (low + high) / 2
    cells = torch.cat([plane, found.point[2].expand(len(plane), 1)], dim=1)
    response = head.response(scores, cells, float(steps[1] - steps[0])).cpu()
    return torch.cat([plane, response[:, None]], dim=1).view(_MAP_CELLS, _MAP_CELLS, 3).numpy()
