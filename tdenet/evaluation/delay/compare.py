"""Running several methods on the very same clips."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import BASELINE_METHOD, Method
from tdenet.estimators.paper_gcc import PaperGcc
from tdenet.evaluation.datasets.clips import (
    PAPER_LENGTH,
    CleanRecording,
    Condition,
    cut_clips,
    published_length,
)
from tdenet.evaluation.datasets.measured import measured_recordings
from tdenet.evaluation.datasets.tde_simulation import find_splits, read_split
from tdenet.evaluation.delay.methods import DEFAULT_METHODS, load_methods
from tdenet.evaluation.metrics import (
    Interval,
    Record,
    bootstrap_means,
    calibration_error,
    interval,
    is_right,
)
from tdenet.io.atomic import StrPath
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, Search


@dataclass(frozen=True)
class Score(Record):
    """How one method did in one condition. Errors are in milliseconds.

    The ratios are to the paper's GCC-PHAT on the same clips, and None if that did not run.
    """

    condition: Condition
    mae_ms: Interval
    rmse_ms: Interval
    within_share: Interval
    mae_ratio: Interval | None
    rmse_ratio: Interval | None
    mean_confidence: float
    calibration_error: float

    def describe(self) -> str:
        length, snr, level = dataclasses.astuple(self.condition)
        distractor = f", distractor at {level:g}" if level else ""
        return f"{self.scene}, SNR {snr:g} dB{distractor}, {self.clips} clips of {length} samples"

    def cells(self) -> dict[str, str]:
        return super().cells() | {"confidence": f"{self.mean_confidence:.3f}"}


def evaluate(
    data: StrPath,
    methods: Sequence[Method] = DEFAULT_METHODS,
    *,
    speech: StrPath | None = None,
    rt60s: Sequence[float] = (),
    snrs_db: Sequence[float] = (10.0,),
    lengths: Sequence[int] = (PAPER_LENGTH,),
    distractors: Sequence[float] = (0.0,),
    max_delay: float = DEFAULT_MAX_DELAY,
    decode: Decode | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
) -> list[Score]:
    """Score `methods` in every combination of the conditions.

    `data` is a TDE-Simulation folder, of which `rt60s` picks some splits. With `speech`, it is a
    folder of measured two-channel room responses, through which that speech is played. `lengths`
    are in samples at 16 kHz. On the published set, 7,680 stands for the authors' window of
    0.48 s, and gives their clip of 7,807. `decode` does not apply to the paper's GCC-PHAT.
    """
    conditions = [Condition(*values) for values in itertools.product(lengths, snrs_db, distractors)]
    models = delay_models(load_methods(methods, device), max_delay, decode)
    scores = []
    for scene, recordings in _scenes(Path(data), speech, rt60s, seed):
        for condition in conditions:
            scores += compare(models, recordings, scene, condition, seed)
    return scores


def delay_models(
    estimators: Mapping[str, Estimator], max_delay: float, decode: Decode | None = None
) -> dict[str, DelayModel]:
    """Join each estimator to a head. The paper's GCC-PHAT always keeps its own decoding."""
    search = Search(RATE, max_delay)
    return {
        name: DelayModel(estimator, search, None if isinstance(estimator, PaperGcc) else decode)
        for name, estimator in estimators.items()
    }


def _scenes(
    root: Path, speech: StrPath | None, rt60s: Sequence[float], seed: int
) -> Iterator[tuple[str, list[CleanRecording]]]:
    if speech is not None:
        corpus = Corpus.for_testing(speech)
        yield "measured", list(measured_recordings(root, corpus, seed=seed))
        return
    splits = find_splits(root)
    if missing := set(rt60s) - set(splits):
        raise TdenetError(f"has RT60 {', '.join(map(str, splits))}, but not {min(missing)}", root)
    for rt60 in rt60s or splits:
        yield f"RT60 {rt60:g}", read_split(splits[rt60])


@torch.no_grad()
def compare(
    models: Mapping[str, DelayModel],
    recordings: Sequence[CleanRecording],
    scene: str,
    condition: Condition,
    seed: int = 0,
) -> list[Score]:
    """Score each model on the clips of `recordings`. A missing answer counts as a delay of zero."""
    if any(recording.is_published for recording in recordings):
        condition = dataclasses.replace(condition, length=published_length(condition.length))
    groups = []
    answers: dict[str, list[np.ndarray]] = {name: [] for name in models}
    for clips in cut_clips(recordings, condition, seed):
        groups.append(clips.recordings)
        for name, model in models.items():
            estimates = model(clips.audio.to(model.device))
            errors = estimates.delay.nan_to_num().cpu().numpy() - clips.delays
            answers[name].append(np.stack([errors, estimates.confidence.cpu().numpy()]))
    if not groups:
        raise TdenetError(
            f"{scene}: no recording has room for a clip of {condition.length} samples"
        )
    group = np.concatenate(groups)
    outcomes = {name: np.concatenate(parts, axis=1) for name, parts in answers.items()}
    mae, rmse = {}, {}
    for name, (errors, _) in outcomes.items():
        errors_ms = 1e3 * errors
        mae[name] = bootstrap_means(np.abs(errors_ms), group)
        rmse[name] = bootstrap_means(errors_ms**2, group) ** 0.5

    def ratio(figures: dict[str, np.ndarray], name: str) -> Interval | None:
        if BASELINE_METHOD not in models:
            return None
        return interval(figures[name] / figures[BASELINE_METHOD])

    return [
        Score(
            name,
            scene,
            len(group),
            condition,
            mae_ms=interval(mae[name]),
            rmse_ms=interval(rmse[name]),
            within_share=interval(bootstrap_means(is_right(errors), group)),
            mae_ratio=ratio(mae, name),
            rmse_ratio=ratio(rmse, name),
            mean_confidence=float(confidences.mean()),
            calibration_error=calibration_error(confidences, errors),
        )
        for name, (errors, confidences) in outcomes.items()
    ]
