"""Running several methods on the very same clips."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console

from tdenet.data import RATE
from tdenet.data.corpus import Corpus, index
from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import BASELINE_METHOD, DEFAULT_METHOD, Method, load_estimator
from tdenet.evaluation.dataset import find_splits, read_split
from tdenet.evaluation.measured import measured_takes
from tdenet.evaluation.metrics import (
    Interval,
    bootstrap_means,
    calibration_error,
    interval,
    is_right,
)
from tdenet.evaluation.takes import PAPER_LENGTH, Condition, Take, cut_clips
from tdenet.inference.model import DelayModel
from tdenet.io.atomic import StrPath
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, Search


@dataclass(frozen=True)
class Score:
    """How one method did in one condition. Errors are in milliseconds.

    The ratios are to the paper's GCC-PHAT on the same clips, and None if that did not run.
    """

    method: str
    scene: str
    condition: Condition
    clips: int
    mae_ms: Interval
    rmse_ms: Interval
    within_share: Interval
    mae_ratio: Interval | None
    rmse_ratio: Interval | None
    mean_confidence: float
    calibration_error: float

    def to_dict(self) -> dict[str, Any]:
        """A flat record, as `tdenet evaluate --json` prints it."""
        record: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Condition):
                record |= dataclasses.asdict(value)
            elif isinstance(value, Interval) or value is None:
                names = (field.name, f"{field.name}_low", f"{field.name}_high")
                record |= dict(zip(names, value or (None,) * 3, strict=True))
            else:
                record[field.name] = value
        return {key: round(v, 5) if isinstance(v, float) else v for key, v in record.items()}


def evaluate(
    data: StrPath,
    methods: Sequence[Method] = (DEFAULT_METHOD, "gcc-phat", BASELINE_METHOD),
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
    are in samples at 16 kHz. `decode` does not apply to the paper's GCC-PHAT.
    """
    conditions = [Condition(*values) for values in itertools.product(lengths, snrs_db, distractors)]
    models: dict[str, DelayModel] = {}
    for method in methods:
        name = method.kind if isinstance(method, Estimator) else str(method)
        own_decode = None if name.startswith(BASELINE_METHOD) else decode
        model = DelayModel(load_estimator(method), Search(RATE, max_delay), own_decode)
        models[f"{name} {len(models) + 1}" if name in models else name] = model.to(device)
    scores = []
    for scene, takes in _scenes(Path(data), speech, rt60s, seed):
        for condition in conditions:
            with Console(stderr=True).status(f"Evaluating {scene}"):
                scores += compare(models, takes, scene, condition, seed)
    return scores


def _scenes(
    root: Path, speech: StrPath | None, rt60s: Sequence[float], seed: int
) -> Iterator[tuple[str, list[Take]]]:
    if speech is not None:
        corpus = Corpus(index([speech]), downmix=True)
        yield "measured", list(measured_takes(root, corpus, seed=seed))
        return
    if not (splits := find_splits(root)):
        raise TdenetError(
            f"{root}: has no data-split/test_RT60_*.csv; make one with tdenet simulate"
        )
    if missing := set(rt60s) - set(splits):
        raise TdenetError(f"{root}: has RT60 {', '.join(map(str, splits))}, but not {min(missing)}")
    for rt60 in rt60s or splits:
        yield f"RT60 {rt60:g}", read_split(splits[rt60])


@torch.no_grad()
def compare(
    models: Mapping[str, DelayModel],
    takes: Sequence[Take],
    scene: str,
    condition: Condition,
    seed: int = 0,
) -> list[Score]:
    """Score each model on the clips of `takes`. A missing answer counts as a delay of zero."""
    groups, answers = [], {name: list[np.ndarray]() for name in models}
    for clips in cut_clips(takes, condition, seed):
        groups.append(clips.takes)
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
    mae = {name: bootstrap_means(1e3 * np.abs(e), group) for name, (e, _) in outcomes.items()}
    rmse = {
        name: bootstrap_means((1e3 * e) ** 2, group) ** 0.5 for name, (e, _) in outcomes.items()
    }

    def ratio(figures: dict[str, np.ndarray], name: str) -> Interval | None:
        return (
            interval(figures[name] / figures[BASELINE_METHOD])
            if BASELINE_METHOD in models
            else None
        )

    return [
        Score(
            name,
            scene,
            condition,
            clips=len(group),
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
