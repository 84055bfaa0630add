"""Fitting an estimator's confidence to how often it is right in simulated scenes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.data import RATE
from tdenet.data.augment import AugmentSettings
from tdenet.data.batches import Batches, BatchSettings
from tdenet.data.library import Folders, Library, open_library
from tdenet.data.rooms import RoomSettings
from tdenet.errors import TdenetError
from tdenet.estimators import Estimator, load_estimator, save_estimator
from tdenet.estimators.calibration import Calibration
from tdenet.estimators.loading import method_path
from tdenet.inference.model import DelayModel
from tdenet.io.atomic import StrPath, check_output
from tdenet.io.progress import track
from tdenet.scores import DEFAULT_MAX_DELAY, TOLERANCE, Search

_ROOMS = RoomSettings(count=2000, rt60=(0.06, 0.9), rare_share=0.15, heads=0.2)
_LENGTHS: dict[int, float] = {512: 1, 1152: 6, 2048: 3, 4096: 2, 7680: 6, 24_000: 2}
_AUGMENT = AugmentSettings(
    shift=0.1,
    noise=0.95,
    snr_db=(-12, 32),
    diffuse=0.2,
    mixture=0.2,
    mixture_level=(0.1, 0.7),
    mismatch=0.3,
    band_limit=0.1,
)
_WIDE_SEARCH, _WIDE_SHARE = 0.02, 0.08
_DECAY = 1.0


def calibrate(
    method: StrPath,
    data: Folders,
    out: StrPath,
    *,
    sounds: Folders = (),
    noise: Folders = (),
    batches: int = 1000,
) -> Path:
    """Write a copy of `method` whose confidence is fitted to `data`, placed in simulated rooms."""
    check_output(out, [method_path(method)])
    estimator = load_estimator(method)
    if not hasattr(estimator, "kind"):
        raise TdenetError(f"{method}: calibrate the model file, and then export it again")
    _, held_out = open_library(data, sounds, noise, held_out=0.1, downmix=True)
    fit_calibration(estimator, held_out, _ROOMS, batches)
    return save_estimator(estimator, out)


def fit_calibration(
    estimator: Estimator, library: Library, rooms: RoomSettings, batches: int
) -> None:
    """Fit `estimator.calibration` in place. This reads true delays, and changes no delay."""
    features, right = map(
        torch.cat, zip(*_outcomes(estimator, library, rooms, batches), strict=True)
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        calibration = Calibration().requires_grad_(True)
    optimizer = torch.optim.LBFGS(
        calibration.parameters(), max_iter=400, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        size = (
            calibration.hidden.weight.square().sum() + calibration.correction.weight.square().sum()
        )
        loss = F.binary_cross_entropy_with_logits(calibration(features), right.float())
        loss = loss + _DECAY * size / len(right)
        loss.backward()
        return loss

    optimizer.step(objective)
    estimator.calibration.load_state_dict(calibration.state_dict())
    estimator.provenance["calibration_clips"] = len(right)


def _outcomes(
    estimator: Estimator, library: Library, rooms: RoomSettings, count: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each batch, the calibration's features and whether each estimate was right."""
    settings = BatchSettings(
        rooms=rooms,
        sounds=0.15,
        lab_signals=0.04,
        clip_lengths=_LENGTHS,
        moments=4,
        augment=_AUGMENT,
    )
    batches, rng = Batches(settings, library, seed=2), np.random.default_rng(0)
    for number in track(range(count), "Calibrating"):
        batch = batches[number]
        clips, truth = _add_ambiguous(batch.clips.flatten(0, 1), batch.clip_delays().flatten(), rng)
        max_delay = _WIDE_SEARCH if rng.random() < _WIDE_SHARE else DEFAULT_MAX_DELAY
        model = DelayModel(estimator, Search(RATE, max_delay))
        with torch.no_grad():
            estimates = model(clips.to(model.device))
        error = (estimates.delay.cpu() - truth).abs()
        yield estimates.features.cpu()[error.isfinite()], error[error.isfinite()] <= TOLERANCE


def _add_ambiguous(clips: Tensor, truth: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Add a clip whose delay cannot be known: unrelated channels, or a tone at any delay."""
    delay = rng.uniform(-DEFAULT_MAX_DELAY, DEFAULT_MAX_DELAY)
    noise = torch.from_numpy(rng.standard_normal(clips.shape[1:], np.float32))
    match rng.integers(4):
        case 0:
            extra = noise
        case 1:
            extra = torch.stack([clips[0, 0], clips[-1, 1]])
        case _:
            time = np.arange(clips.shape[-1]) / RATE + rng.random() - np.array([[0], [delay]])
            tone = np.sin(2 * np.pi * np.exp(rng.uniform(np.log(200), np.log(7000))) * time)
            extra = torch.from_numpy(tone).float() + noise * 10 ** rng.uniform(-6, -0.5)
    return torch.cat([clips, extra[None]]), F.pad(truth, (0, 1), value=delay)
