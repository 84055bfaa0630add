"""The one call from recordings to the position of a source."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from tdenet.air import speed_of_sound
from tdenet.estimators.loading import Method, load_estimator
from tdenet.heads.position import Position, PositionHead
from tdenet.io.faces import Face
from tdenet.io.geometry import Mics, read_positions
from tdenet.ops.correlation import Band
from tdenet.pipeline.accumulate import Total, checked_pieces
from tdenet.pipeline.checks import Wiring
from tdenet.pipeline.pairs import PairScorer
from tdenet.pipeline.recording import Audio, device_of, files_of, open_recording
from tdenet.scores import DelayScores, stands_out
from tdenet.tasks.direction.results import rounded

WIDE_METHOD = "gcc-phat"
"""The default for microphones that are metres apart, which no shipped network was trained on."""

_MAP_CELLS = 161
_VAGUE = 0.25


@dataclass(frozen=True)
class PositionResult:
    """In metres, in the coordinates of the microphones. With no evidence, the position is None."""

    position: np.ndarray | None
    covariance: np.ndarray | None
    microphones: np.ndarray
    warnings: tuple[str, ...] = ()
    map: np.ndarray | None = field(default=None, repr=False, compare=False)
    """`(rows, columns, 3)`: x, y and the score, in the level plane through the source."""

    @property
    def uncertainty(self) -> np.ndarray | None:
        """One standard deviation along x, y and z."""
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))

    def to_dict(self) -> dict[str, Any]:
        """The result as `tdenet locate --json` prints it."""
        return {
            "position_m": rounded(self.position, 4),
            "uncertainty_m": rounded(self.uncertainty, 4),
            "covariance_m2": rounded(self.covariance, 8),
            "warnings": list(self.warnings),
        }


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
    temperature_c: float = 20.0,
    device: torch.device | str | None = None,
) -> PositionResult:
    """Find the position of one source near synchronised microphones.

    `dims` and `reach` are those of `PositionHead`, and the rest those of `estimate_direction`.
    """
    positions = read_positions(mics, files_of(audio))
    make_head = functools.partial(PositionHead, speed=speed_of_sound(temperature_c), reach=reach)
    head, estimator = make_head(positions, dims=dims), load_estimator(method, face=face)
    device = device or device_of(audio, estimator)
    with open_recording(audio, rate) as recording:
        recording = recording.of_array(positions, channels)
        scorer = PairScorer(estimator, head.to(device), recording.rate, band).to(device)
        total, wiring = Total(scorer.gather), Wiring(scorer.search, estimator.highest_frequency())
        for piece in checked_pieces(recording, head.max_delay):
            total.add(wiring(piece.to(device)))
    warnings, heard = wiring.warnings + total.warnings(), total.heard[0]
    if heard.sum() <= (dims or 2) or not total.evidence:
        return PositionResult(None, None, positions, (*warnings, "too few channels hold sound"))
    scores = scorer.score(total.evidence, total.heard)
    scores = DelayScores(scores.log_probs[0, heard[head.pairs].all(-1)], scores.step)
    if stands_out(scores).sum() < 2:
        return PositionResult(None, None, positions, (*warnings, "the channels share no sound"))
    head = make_head(positions[heard.cpu().numpy()], dims=dims).to(device)
    found: Position = head(scores)
    warnings += _doubts(head, found)
    picture = _map(head, scores, found)
    return PositionResult(
        found.point.numpy(), found.covariance.numpy(), positions, tuple(warnings), picture
    )


def _doubts(head: PositionHead, found: Position) -> list[str]:
    doubts, distance = [], float((found.point - head.centre).norm())
    if head.rank == 1:
        doubts.append("the microphones are in a line, so the source may be anywhere around it")
    elif head.rank < found.dims:
        doubts.append("the microphones are in a plane, so the source may be on its other side")
    if len(head.offsets) == found.dims + 1:
        doubts.append("with so few microphones nothing checks the position, and a second may fit")
    if (agreeing := int(found.agreeing.sum())) <= len(head.pairs) / 2:
        doubts.append(
            f"only {agreeing} of {len(head.pairs)} pairs agree; check the geometry and the band"
        )
    is_vague = float(found.covariance.trace().sqrt()) > _VAGUE * max(distance, head.aperture)
    if is_vague or distance > head.reach:
        doubts.append("the source is too far from the microphones for its distance to be told")
    return doubts


def _map(head: PositionHead, scores: DelayScores, found: Position) -> np.ndarray:
    points = torch.cat([head.offsets.cpu() + head.centre, found.point[None]])[:, :2]
    low, high = points.aminmax(dim=0)
    steps = 0.7 * max(float((high - low).max()), 0.1) * torch.linspace(-1, 1, _MAP_CELLS).double()
    plane = torch.cartesian_prod(steps, steps).flip(-1) + (low + high) / 2
    cells = torch.cat([plane, found.point[2].expand(len(plane), 1)], dim=1)
    heights = head.response(scores, cells, float(steps[1] - steps[0])).cpu()
    return torch.cat([plane, heights[:, None]], dim=1).view(_MAP_CELLS, _MAP_CELLS, 3).numpy()
