"""Table 4 of Chen et al.: the delay of each of two people who talk at once."""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tdenet.data import RATE
from tdenet.errors import TdenetError
from tdenet.estimators.audio_visual import face_crop
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import DEFAULT_METHOD, Method
from tdenet.estimators.model_file import from_bytes, to_bytes
from tdenet.estimators.published_gcc import PublishedGcc
from tdenet.evaluation.datasets.clips import Condition, published_length, read_pair
from tdenet.evaluation.datasets.two_speakers import (
    SHORT_LENGTH,
    Mixture,
    read_mixtures,
    speaker_splits,
)
from tdenet.evaluation.delay.methods import load_methods
from tdenet.evaluation.metrics import Interval, Record, bootstrap_means, interval, is_right
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import DEFAULT_MAX_DELAY, TOLERANCE, Search

log = logging.getLogger(__name__)

ORACLE = "random oracle"
_BASELINES = (DEFAULT_METHOD, "gcc-phat")
# The authors' GCC-PHAT in this table.
_PUBLISHED_GCC_OPTIONS = {"window": SHORT_LENGTH, "votes": 512}


@dataclass(frozen=True)
class SpeakerScore(Record):
    """How one method did on both speakers of every clip."""

    length: int
    snr_db: float
    rmse_ms: Interval
    within_share: Interval
    both_share: Interval
    """Of the clips whose speakers are over 0.2 ms apart, those in which both answers are right."""
    mean_confidence: float | None

    def describe(self) -> str:
        return f"{self.scene}, SNR {self.snr_db:g} dB, {self.clips} clips of {self.length} samples"


@torch.no_grad()
def evaluate_speakers(
    data: StrPath,
    methods: Sequence[Method] = (),
    *,
    snrs_db: Sequence[float] = (30.0,),
    lengths: Sequence[int] = (SHORT_LENGTH,),
    max_delay: float = DEFAULT_MAX_DELAY,
    device: torch.device | str | None = None,
    seed: int = 0,
) -> list[SpeakerScore]:
    """Score `methods`, the default model, GCC-PHAT and the random oracle on a two-speaker set.

    A method that takes a face is asked once for each speaker. Any other gives one answer for both.
    The oracle knows both delays and picks one by chance; its figures are expectations.

    On the published set, the `lengths` 15,360 and 40,800 stand for the authors' windows, and give
    their clips of 511 samples more. Its files hold noise, which counts towards `snrs_db`.
    """
    splits = speaker_splits(Path(data))
    if not splits:
        raise TdenetError("is no two-speaker set; make one with tdenet simulate --faces", data)
    estimators = load_methods([*methods, *(m for m in _BASELINES if m not in methods)], device)
    estimators = {name: _for_two_speakers(estimator) for name, estimator in estimators.items()}
    scores: list[SpeakerScore] = []
    for split in splits:
        scene, mixtures = f"two speakers, {split.parent.name}", read_mixtures(split)
        _warn_of_missing_crops(estimators, mixtures, split)
        is_published = any(mixture.is_published for mixture in mixtures)
        stored_snr_db = _published_snr_db(split) if is_published else math.inf
        for length, snr_db in itertools.product(lengths, snrs_db):
            clip_length = published_length(length) if is_published else length
            condition = Condition(clip_length, min(snr_db, stored_snr_db))
            clips = _clips(mixtures, condition, stored_snr_db, np.random.default_rng(seed))
            scores += _compare(estimators, clips, Search(RATE, max_delay), scene, condition)
    return scores


def _for_two_speakers(estimator: Estimator) -> Estimator:
    """The authors' GCC-PHAT with their windows for this table, unless it was given others."""
    if not isinstance(estimator, PublishedGcc):
        return estimator
    if estimator.options != PublishedGcc.Options(decode=estimator.options.decode):
        return estimator
    return from_bytes(to_bytes(estimator), **_PUBLISHED_GCC_OPTIONS).to(estimator.device)


def _warn_of_missing_crops(
    estimators: Mapping[str, Estimator], mixtures: Sequence[Mixture], split: Path
) -> None:
    for name, estimator in estimators.items():
        if face_crop(estimator) == "wide" and not mixtures[0].has_faces("wide"):
            log.warning(
                "%s: holds only tight face crops, and %s expects wide ones; simulate the set again",
                split,
                name,
            )


def _published_snr_db(split: Path) -> float:
    """The noise that the authors' simulator put into the files of its two settings."""
    return 10.0 if split.parent.name == "Hard" else 30.0


def _clips(
    mixtures: Sequence[Mixture],
    condition: Condition,
    stored_snr_db: float,
    rng: np.random.Generator,
) -> Iterator[tuple[Mixture, Tensor]]:
    """Each clip `(2, time)`, with only as much more noise as takes it to the condition's SNR."""
    wanted, stored = (10 ** (-snr_db / 10) for snr_db in (condition.snr_db, stored_snr_db))
    noise_level = math.sqrt((wanted - stored) / (1 + stored))  # Relative to the stored clip's RMS.
    for mixture in track(mixtures, "Evaluating"):
        samples = read_pair(mixture.folder / "audio.wav")
        clip = samples[:, mixture.start : mixture.start + condition.length]
        if clip.shape[1] == condition.length:
            noise = rng.standard_normal(clip.shape, np.float32) * noise_level
            yield mixture, torch.from_numpy(clip + clip.std() * noise)


def _compare(
    estimators: Mapping[str, Estimator],
    clips: Iterator[tuple[Mixture, Tensor]],
    search: Search,
    scene: str,
    condition: Condition,
) -> Iterator[SpeakerScore]:
    delays = []
    answers: dict[str, list[np.ndarray]] = {name: [] for name in estimators}
    for mixture, clip in clips:
        delays.append(mixture.delays)
        for name, estimator in estimators.items():
            answers[name].append(_estimate_both(estimator, mixture, clip, search))
    if not delays:
        raise TdenetError(
            f"{scene}: no recording has room for a clip of {condition.length} samples"
        )
    truth = np.array(delays)
    apart = np.ptp(truth, axis=1) > 2 * TOLERANCE

    def score(name: str, errors: np.ndarray, confidence: float | None) -> SpeakerScore:
        """`errors` is `(clips, equally likely outcomes, 2)`."""
        numbers, right = np.arange(len(errors)), is_right(errors)
        both = right.all(-1).mean(1)[apart] if apart.any() else np.zeros(1)
        return SpeakerScore(
            name,
            scene,
            len(errors),
            condition.length,
            condition.snr_db,
            interval(1e3 * bootstrap_means(np.square(errors).mean((1, 2)), numbers) ** 0.5),
            interval(bootstrap_means(right.mean((1, 2)), numbers)),
            interval(bootstrap_means(both, np.arange(len(both)))),
            confidence,
        )

    for name, rows in answers.items():
        found, confidences = np.stack(rows, axis=1)
        yield score(name, (found - truth)[:, None], float(confidences.mean()))
    yield score(ORACLE, truth[:, :, None] - truth[:, None], None)


def _estimate_both(
    estimator: Estimator, mixture: Mixture, clip: Tensor, search: Search
) -> np.ndarray:
    """`(2, 2)`: the delays and the confidences for the two speakers."""
    pairs = clip[None].to(estimator.device)
    if estimator.needs_face:
        faces = mixture.faces(clip.shape[-1], face_crop(estimator))
        estimator, pairs = estimator.facing(faces), pairs.expand(2, -1, -1)
    estimates = DelayModel(estimator, search)(pairs)
    answers = torch.stack([estimates.delay.nan_to_num(), estimates.confidence])
    return answers.expand(2, 2).cpu().numpy()
