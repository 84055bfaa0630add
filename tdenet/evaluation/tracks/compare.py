"""Scoring the tracks of methods against the labels of a corpus."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tdenet.errors import TdenetError
from tdenet.estimators.loading import DEFAULT_TRACKER, Method
from tdenet.evaluation.delay.methods import load_methods
from tdenet.evaluation.metrics import Figures
from tdenet.evaluation.tracks import dcase, locata, simulated
from tdenet.evaluation.tracks.matching import TrackCounts, count_matches
from tdenet.evaluation.tracks.truth import LabelledRecording, TrueTracks
from tdenet.heads.activity_map import ActivityMap
from tdenet.heads.sphere import TOLERANCE_DEG
from tdenet.io.atomic import StrPath
from tdenet.io.geometry import Mics, read_geometry
from tdenet.io.progress import track
from tdenet.ops.angles import unit_vectors
from tdenet.tasks.tracks.estimate import track_sources
from tdenet.tasks.tracks.results import TrackFrame

_Reader = Callable[[Path], list[LabelledRecording]]


def evaluate_tracks(
    data: StrPath,
    methods: Sequence[Method] = (DEFAULT_TRACKER, "gcc-phat"),
    *,
    mics: Mics | None = None,
    tolerance_deg: float = TOLERANCE_DEG,
    device: torch.device | str | None = None,
    **options: Any,
) -> list[Figures]:
    """Track each recording of simulated meetings, a DCASE corpus or LOCATA, and score the frames.

    A source is hit within `tolerance_deg`, of the azimuth unless the array is solid. `mics`
    replaces the corpus's own geometry, and `options` are those of `TrackStream`.
    """
    if not 0 < tolerance_deg <= 180:
        raise TdenetError(f"the tolerance must be above 0 and at most 180°, not {tolerance_deg:g}")
    read = find_reader(Path(data))
    if not (recordings := read(Path(data)) if read else []):
        raise TdenetError("holds no simulated meetings, and no recordings of DCASE or LOCATA", data)
    given = None if mics is None else read_geometry(mics)
    estimators = load_methods(methods, device)

    counts: dict[tuple[str, str], list[TrackCounts]] = defaultdict(list)
    head_for = functools.lru_cache(maxsize=1)(ActivityMap)  # Most corpora have one array.
    for recording in track(recordings, "Tracking"):
        geometry = given or recording.mics
        head = head_for(tuple(map(tuple, geometry.positions)))
        for name, estimator in estimators.items():
            result = track_sources(recording.audio, mics=geometry, method=estimator, **options)
            found = score_frames(result.frames, recording.truth, head, tolerance_deg)
            counts[recording.group, name].append(found)
    return [
        Figures(name, group, len(parts), sum(parts, TrackCounts()).figures())
        for (group, name), parts in counts.items()
    ]


def find_reader(root: Path) -> _Reader | None:
    """The reader of the corpus of tracks in `root`, if it is one."""
    if (root / simulated.INDEX_NAME).is_file():
        return simulated.read_meetings
    if dcase.find_labels(root):
        return dcase.read_dcase
    return locata.read_locata if locata.find_arrays(root) else None


def score_frames(
    frames: Sequence[TrackFrame],
    truth: TrueTracks,
    head: ActivityMap,
    tolerance_deg: float = TOLERANCE_DEG,
) -> TrackCounts:
    """Hold each frame of the labels against the reported frame that covers it."""
    ends = [frame.time + frame.duration / 2 for frame in frames[:-1]]
    reported = [_as_vectors(frame, head) for frame in frames]
    at_labels = [reported[number] for number in np.searchsorted(ends, truth.times)]
    vectors = truth.vectors.copy()
    known = np.isfinite(vectors[..., 0])
    measured = vectors[known] @ head.measured_axes.T
    vectors[known] = _scored_part(np.reshape([*map(head.direction_at, measured)], (-1, 3)), head)
    return count_matches(truth.times, vectors, truth.active, at_labels, tolerance_deg)


def _as_vectors(frame: TrackFrame, head: ActivityMap) -> dict[int, np.ndarray]:
    angles = [[s.azimuth_deg or 0.0, s.elevation_deg or 0.0] for s in frame.sources]
    vectors = unit_vectors(*torch.tensor(angles, dtype=torch.float64).view(-1, 2).T).numpy()
    return dict(zip((s.track for s in frame.sources), _scored_part(vectors, head), strict=True))


def _scored_part(vectors: np.ndarray, head: ActivityMap) -> np.ndarray:
    """A flat array tells elevations near its plane poorly, so it is scored by azimuth alone."""
    if head.rank != 2:
        return vectors
    level = vectors * [1, 1, 0]
    return level / np.linalg.norm(level, axis=-1, keepdims=True).clip(math.ulp(1))
