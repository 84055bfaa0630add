"""Scoring directions and positions on labelled recordings of an array."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.estimators.loading import DEFAULT_METHOD, Method
from tdenet.evaluation.datasets.array_labels import ArrayClip, read_array_labels
from tdenet.evaluation.delay.methods import load_methods
from tdenet.evaluation.metrics import Figures
from tdenet.heads.direction_search import DirectionSearch
from tdenet.heads.sphere import TOLERANCE_DEG
from tdenet.io.atomic import StrPath
from tdenet.io.geometry import Mics, read_positions
from tdenet.io.progress import track
from tdenet.ops.angles import unit_vectors
from tdenet.tasks.direction.estimate import estimate_direction
from tdenet.tasks.direction.results import DirectionResult, Source
from tdenet.tasks.position import WIDE_METHOD, PositionResult, locate_source

SURE_CONFIDENCE = 0.8
"""A direction counts as sure from this confidence."""
SURE_DEVIATIONS = 3.0
"""A position counts as sure and wrong if it is off by this many times its stated uncertainty."""

_LABEL_ERROR_M = 0.1  # A label by tape measure is no better, so a smaller error is never wrong.
_CHANCE_ERROR_DEG = 90.0  # What a guess would give. A source that is not found counts as this.
_COARSE_STEPS_DEG = (30.0, 30.0)  # Only the array's symmetry is needed, and no grid.

Answer = DirectionResult | PositionResult


def evaluate_array(
    labels: StrPath,
    methods: Sequence[Method] = (DEFAULT_METHOD, WIDE_METHOD),
    *,
    mics: Mics,
    channels: Sequence[int] | None = None,
    speed: float | None = None,
    device: torch.device | str | None = None,
) -> list[Figures]:
    """Score `methods` on a CSV of recordings by the array `mics`, with directions or positions.

    The table has `file`, and either `azimuth_deg` and perhaps `elevation_deg`, or `x`, `y` and
    perhaps `z` in metres. `start_s` and `duration_s` choose an excerpt. Rows for the same excerpt
    are sources that sound at once. `channels` and `speed` are those of `estimate_direction`.
    """
    clips = read_array_labels(Path(labels), mics)
    return [
        score_answers(
            name,
            Path(labels).name,
            clips,
            functools.partial(answer, method=estimator, channels=channels, speed=speed),
        )
        for name, estimator in load_methods(methods, device).items()
    ]


def answer(clip: ArrayClip, **options: object) -> Answer:
    """What `direction` or `locate` says of `clip`, whichever its labels are for."""
    given = {"mics": clip.mics, "start": clip.start, "end": clip.end, "band": clip.band, **options}
    call: Callable[..., Answer] = locate_source
    if clip.has_directions:
        call = functools.partial(estimate_direction, sources=len(clip.labels))
    return call(list(clip.files), **given)


def score_answers(
    method: str, scene: str, clips: Sequence[ArrayClip], find: Callable[[ArrayClip], Answer]
) -> Figures:
    """The errors of what `find` says of `clips`, and the share that is sure and wrong."""
    rows = []
    for clip in track(clips, f"Evaluating {method}"):
        found = find(clip)
        if isinstance(found, DirectionResult):
            rows += _match_directions(clip, found.sources)
        else:
            rows.append(_match_position(clip, found))
    errors, is_sure_and_wrong, is_answered = np.array(rows).T
    if clips[0].has_directions:
        figures = {
            "mae_deg": errors.mean(),
            "median_error_deg": np.median(errors),
            "within_10_deg_share": (errors <= TOLERANCE_DEG).mean(),
        }
    else:
        figures = {"median_error_m": np.median(errors), "within_1_m_share": (errors <= 1).mean()}
    figures |= {"answered_share": is_answered.mean(), "sure_wrong_share": is_sure_and_wrong.mean()}
    return Figures(method, scene, len(clips), {key: float(v) for key, v in figures.items()})


def _match_position(clip: ArrayClip, found: PositionResult) -> tuple[float, bool, bool]:
    """The error along the labelled axes, whether it is sure and wrong, and whether there is one."""
    if found.position is None or found.uncertainty is None:
        return math.inf, False, False
    [label] = clip.labels
    error = float(np.linalg.norm(found.position[: len(label)] - label))
    deviation = float(np.linalg.norm(found.uncertainty[: len(label)]))
    return error, error > max(SURE_DEVIATIONS * deviation, _LABEL_ERROR_M), True


def _match_directions(clip: ArrayClip, sources: Sequence[Source]) -> list[tuple[float, bool, bool]]:
    """As `_match_position` for each label, with the sources dealt out for the least error."""
    array = None
    if clip.mics is not None:
        positions = read_positions(clip.mics, clip.files)
        array = DirectionSearch(positions, SPEED_OF_SOUND, None, _COARSE_STEPS_DEG)
    errors = np.array([[_angle(array, label, s) for s in sources] for label in clip.labels])
    rows = [
        (error, error > TOLERANCE_DEG and sources[source].confidence >= SURE_CONFIDENCE, True)
        for label, source in zip(*linear_sum_assignment(errors), strict=True)
        for error in [float(errors[label, source])]
    ]
    return rows + [(_CHANCE_ERROR_DEG, False, False)] * (len(clip.labels) - len(rows))


def _angle(array: DirectionSearch | None, label: tuple[float, ...], source: Source) -> float:
    """Degrees between a label and an answer, leaving aside what the array cannot tell apart."""
    has_elevation = len(label) > 1
    if source.azimuth_deg is None and not has_elevation:
        raise TdenetError("an upright line cannot tell the azimuth, so it needs elevation_deg")
    elevations = (label[1], source.elevation_deg or 0.0) if has_elevation else (0.0, 0.0)
    angles = torch.tensor([(label[0], source.azimuth_deg or 0.0), elevations], dtype=torch.float64)
    truth, found = unit_vectors(*angles)
    if array is not None and array.rank == 1:
        axis = array.axes[0].double()
        return abs(_degrees_between(truth, axis) - _degrees_between(found, axis))
    mirror = torch.zeros_like(truth) if array is None else array.mirror.double()
    mirrored = truth - 2 * (truth @ mirror) * mirror
    return min(_degrees_between(truth, found), _degrees_between(mirrored, found))


def _degrees_between(first: torch.Tensor, second: torch.Tensor) -> float:
    return math.degrees(math.atan2(float(first.cross(second, dim=0).norm()), float(first @ second)))
