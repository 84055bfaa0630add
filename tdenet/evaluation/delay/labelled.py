"""Scoring methods on labelled real recordings, as they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.stats import rankdata

from tdenet.air import speed_of_sound
from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import Method
from tdenet.evaluation.datasets.labels import Clip, Kind, read_labels
from tdenet.evaluation.delay.methods import DEFAULT_METHODS, load_methods
from tdenet.evaluation.metrics import Interval, Record, bootstrap_means, interval, is_right
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader
from tdenet.io.progress import track
from tdenet.scores import DEFAULT_MAX_DELAY
from tdenet.tasks.delay.estimate import estimate_delay


@dataclass(frozen=True)
class LabelScore(Record):
    """How one method did against labels. Figures that the labels cannot give are None."""

    side_share: Interval | None = None
    mae_ms: Interval | None = None
    rmse_ms: Interval | None = None
    within_share: Interval | None = None
    mae_deg: Interval | None = None
    rank_correlation: Interval | None = None


def evaluate_labels(
    labels: StrPath,
    methods: Sequence[Method] = DEFAULT_METHODS,
    *,
    spacing: float | None = None,
    speed: float | None = None,
    max_delay: float = DEFAULT_MAX_DELAY,
    device: torch.device | str | None = None,
) -> list[LabelScore]:
    """Score `methods` on a CSV of labelled files, or on the published in-the-wild set.

    With the microphones' `spacing` in metres, angles give an error in degrees as well as a side.
    `speed` is that of sound in metres a second, if the medium is not air.
    """
    if spacing is not None and not 0 < spacing < np.inf:
        raise TdenetError(f"the spacing must be above 0 m, not {spacing:g}")
    speed = speed_of_sound(speed=speed)
    endfire_delay = None if spacing is None else spacing / speed
    kind, clips = read_labels(Path(labels))
    estimators = load_methods(methods, device)
    steps = track(clips, "Evaluating")
    delays = np.array([_delays(clip, list(estimators.values()), max_delay) for clip in steps])
    _, files = np.unique([str(clip.path) for clip in clips], return_inverse=True)
    truth = np.array([clip.label for clip in clips])
    return [
        LabelScore(
            name,
            Path(labels).name,
            len(clips),
            **_figures(kind, found, truth, files, endfire_delay),
        )
        for name, found in zip(estimators, delays.T, strict=True)
    ]


def _delays(clip: Clip, estimators: Sequence[Estimator], max_delay: float) -> list[float]:
    """Each method's delay in seconds. No answer counts as zero."""
    with AudioReader(clip.path) as reader:
        if clip.start >= (reader.duration or np.inf):
            raise AudioError(f"ends before {clip.start:g} s, where a label starts", clip.path)
        length = None if clip.duration is None else round(clip.duration * reader.rate)
        samples = reader.read(round(clip.start * reader.rate), length)
    channels = (1, 0) if clip.swapped else (0, 1)
    try:
        results = [
            estimate_delay(samples, reader.rate, method=e, max_delay=max_delay, channels=channels)
            for e in estimators
        ]
    except AudioError as error:
        raise AudioError(f"at {clip.start:g} s: {error.cause}", clip.path) from error
    return [result.delay or 0.0 for result in results]


def _figures(
    kind: Kind,
    delays: np.ndarray,
    truth: np.ndarray,
    files: np.ndarray,
    endfire_delay: float | None,
) -> dict[str, Interval]:
    """`endfire_delay` is that of a source in line with the microphones, in seconds, if known."""
    if kind == "position":
        tracks = [_spearman(-delays[files == n], truth[files == n]) for n in np.unique(files)]
        return {"rank_correlation": interval(bootstrap_means(np.array(tracks), np.unique(files)))}
    if kind == "angle_deg":  # A pair cannot tell front from back, so angles fold into ±90°.
        truth = np.degrees(np.arcsin(np.sin(np.radians(truth)))).round(9)
    figures = {}
    has_side = truth != 0
    if has_side.any():
        is_right_side = (delays >= 0) == (truth > 0)  # As in the paper, zero counts as left.
        figures["side_share"] = bootstrap_means(is_right_side[has_side], files[has_side])
    if kind == "delay_ms":
        errors = 1000 * delays - truth
        figures["mae_ms"] = bootstrap_means(np.abs(errors), files)
        figures["rmse_ms"] = bootstrap_means(errors**2, files) ** 0.5
        figures["within_share"] = bootstrap_means(is_right(errors / 1000), files)
    if kind == "angle_deg" and endfire_delay:
        angles = np.degrees(np.arcsin(np.clip(delays / endfire_delay, -1, 1)))
        figures["mae_deg"] = bootstrap_means(np.abs(angles - truth), files)
    return {name: interval(values) for name, values in figures.items()}


def _spearman(first: np.ndarray, second: np.ndarray) -> float:
    """The rank correlation, or 0 if either is constant."""
    a, b = (rankdata(values) - (len(values) + 1) / 2 for values in (first, second))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1))
