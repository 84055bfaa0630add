"""Fitting an estimator's confidence to how often it is right in simulated scenes."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.data import RATE, samples_at
from tdenet.data.augment import AugmentSettings
from tdenet.data.batches import Batches, BatchSettings
from tdenet.data.corpora import Corpora, Folders, open_corpora, open_people
from tdenet.data.mixtures import Mixtures
from tdenet.data.people import PeopleSettings
from tdenet.data.ranges import log_uniform
from tdenet.data.rooms import RoomSettings, room_bank
from tdenet.data.voices import WithVoices, has_stereo_files
from tdenet.errors import TdenetError
from tdenet.estimators import AudioVisual, Estimator, load_estimator, save_estimator
from tdenet.estimators.calibration import Calibration
from tdenet.estimators.loading import method_files
from tdenet.io.atomic import StrPath, check_output
from tdenet.io.progress import track
from tdenet.ops.filters import fractional_delay
from tdenet.ops.spectra import normalize
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import DEFAULT_MAX_DELAY, TOLERANCE, Search
from tdenet.training.faces import cached_freeze, with_faces

log = logging.getLogger(__name__)

# The scenes span what users bring, from easy to hopeless, since the fit needs wrong answers as well
# as right ones. Lengths are in samples at 16 kHz, with their odds.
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
# Half of the batches are plain: the main audio alone in a room, under white noise. With the faults
# above in every batch, the confidence was 0.03 to 0.05 too low on plain validation scenes.
_PLAIN = AugmentSettings(shift=0, noise=_AUGMENT.noise, snr_db=_AUGMENT.snr_db, mixture=0)
# Searches in seconds past the default, which give more places to be wrong. Few users ask for them.
_WIDE_SEARCHES, _WIDE_SHARE = (0.003, 0.003, 0.01, 0.05), 0.15
_MIXTURES = BatchSettings(
    clip_lengths={4096: 1, 7680: 2, 15_360: 4, 40_800: 1},
    reference_length=15_360,
    batch_size=32,
    reverb_rt60=(0.01, 0.6),
    augment=AugmentSettings(snr_db=(5, 45), mixture=0.85, mixture_level=(0.5, 1.5), mismatch=0.3),
)
# A Gaussian prior on the weights, which keeps a fit on few clips near to no correction.
_DECAY = 1.0
# Stereo corpora are mostly music, and models are mostly used on speech; neither should dominate.
_VOICE_SHARE = 0.5

_Trial = tuple[DelayModel, Tensor, Tensor]
"""A model, clips for it, and their true delays."""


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
    check_output(out, method_files(method))
    estimator = load_estimator(method)
    if not estimator.has_own_kind:
        raise TdenetError(f"{method}: calibrate the model file, and then export it again")
    audio_form: dict[str, Any] = {
        "rate": getattr(estimator, "rate", RATE),
        "keep_level": estimator.hears_level,
    }
    if isinstance(estimator, AudioVisual):
        freeze = cached_freeze(estimator.faces)
        # The model knows only the people that it was trained on.
        people = PeopleSettings.parse(estimator.provenance.get("recipe", {}).get("people", {}))
        _, held_out = open_people(data, noise, people, freeze, held_out=0.1, **audio_form)
    else:
        _, held_out = open_corpora(data, sounds, noise, held_out=0.1, downmix=True, **audio_form)
    fit_calibration(estimator, held_out, _ROOMS, batches)
    return save_estimator(estimator, out)


def fit_calibration(
    estimator: Estimator,
    corpora: Corpora,
    rooms: RoomSettings,
    batches: int,
    max_seconds: float = math.inf,
) -> None:
    """Fit `estimator.calibration` in place. This reads true delays, and changes no delay.

    Stereo is mixed down, and takes turns with synthetic voices. No batch is begun once the
    estimator has run for `max_seconds`.
    """
    if estimator.needs_face:
        trials = _mixtures(estimator, corpora, batches)
    else:
        room_bank(rooms, corpora.main.rate)  # Now, or it would spoil the estimate of the time left.
        trials = _scenes(estimator, corpora, rooms, batches)
    outcomes: list[tuple[Tensor, Tensor]] = []
    seconds = 0.0
    for trial in track(trials, "Calibrating", batches):
        if seconds > max_seconds:
            log.warning(
                "the model is slow, so its confidence is fitted on %d of %d batches; "
                "tdenet calibrate has no time limit",
                len(outcomes),
                batches,
            )
            break
        began = time.monotonic()
        outcomes.append(_outcome(*trial))
        seconds += time.monotonic() - began
    features, right = map(torch.cat, zip(*outcomes, strict=True))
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


@torch.no_grad()
def _outcome(model: DelayModel, clips: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The calibration's features, and whether each estimate was right."""
    estimates = model(clips.to(model.device))
    error = (estimates.delay.cpu() - truth).abs()
    return estimates.features.cpu()[error.isfinite()], error[error.isfinite()] <= TOLERANCE


def _at_rate(settings: BatchSettings, rate: int) -> BatchSettings:
    """`settings` with clips that last as long at `rate` as they did at 16 kHz."""
    lengths = {samples_at(rate, length): odds for length, odds in settings.clip_lengths.items()}
    reference = samples_at(rate, settings.reference_length)
    return settings.model_copy(update={"clip_lengths": lengths, "reference_length": reference})


def _mixtures(estimator: Estimator, corpora: Corpora, count: int) -> Iterator[_Trial]:
    batches = Mixtures(_at_rate(_MIXTURES, corpora.main.rate), corpora, seed=2)
    for batch in map(batches.__getitem__, range(count)):
        model = DelayModel(with_faces(estimator, batch), Search(corpora.main.rate))
        yield model, batch.clips.flatten(0, 1), batch.clip_delays().flatten()


def _scenes(
    estimator: Estimator, corpora: Corpora, rooms: RoomSettings, count: int
) -> Iterator[_Trial]:
    settings = BatchSettings(
        rooms=rooms,
        sounds=0.15,
        lab_signals=0.04,
        clip_lengths=_LENGTHS,
        moments=4,
        augment=_AUGMENT,
    )
    if has_stereo_files(corpora.main):
        corpora = replace(corpora, main=WithVoices(corpora.main, _VOICE_SHARE))
    rate, rng = corpora.main.rate, np.random.default_rng(0)
    plain = settings.model_copy(update={"sounds": 0, "lab_signals": 0, "augment": _PLAIN})
    supplies = [Batches(_at_rate(each, rate), corpora, seed=2) for each in (settings, plain)]
    for number in range(count):
        batch = supplies[number % 2][number]
        clips, truth = batch.clips.flatten(0, 1), batch.clip_delays().flatten()
        max_delay = rng.choice(_WIDE_SEARCHES) if rng.random() < _WIDE_SHARE else DEFAULT_MAX_DELAY
        reach = min(max_delay, clips.shape[-1] / rate / 8)
        delays = rng.uniform(-reach, reach, 3)
        makers = zip((_ambiguous, _anechoic, _anechoic), delays, strict=True)
        extras = torch.stack([make(batch.clean, delay, rate, rng) for make, delay in makers])
        if corpora.main.keep_level:
            extras = (extras / _rms(extras) * _rms(clips).median()).clamp(-1, 1)
        clips = torch.cat([clips, extras])
        truth = torch.cat([truth, torch.from_numpy(delays).float()])
        yield DelayModel(estimator, Search(rate, max_delay)), clips, truth


def _rms(pairs: Tensor) -> Tensor:
    """`(batch, 1, 1)` of `(batch, 2, time)`."""
    return pairs.square().mean((-2, -1), keepdim=True).sqrt().clamp(min=1e-12)


def _ambiguous(clips: Tensor, delay: float, rate: int, rng: np.random.Generator) -> Tensor:
    """A clip like one of `clips` whose delay cannot be known: unrelated channels, or a tone."""
    noise = _noise(clips.shape[-1], rng)
    match rng.integers(4):
        case 0:
            return noise
        case 1:
            return torch.stack([clips[0, 0, 0], clips[-1, 0, 1]])
        case _:
            return _tone(clips.shape[-1], delay, rate, rng) + noise * 10 ** rng.uniform(-6, -0.5)


def _anechoic(clips: Tensor, delay: float, rate: int, rng: np.random.Generator) -> Tensor:
    """A plain delayed copy anywhere in the search, which rooms never give; at times under a hum."""
    length = clips.shape[-1]
    source = _noise(length, rng)[0] if rng.random() < 0.6 else normalize(clips[-1, -1, 0])
    pair = torch.stack([source, fractional_delay(source, delay * rate)])
    pair += _noise(length, rng) * 10 ** (-rng.choice([rng.uniform(-15, 30), 90]) / 20)
    return pair + _tone(length, 0, rate, rng) * 10 ** rng.uniform(0, 1.7) * (rng.random() < 0.15)


def _noise(length: int, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal((2, length), np.float32))


def _tone(length: int, delay: float, rate: int, rng: np.random.Generator) -> Tensor:
    times = np.arange(length) / rate + rng.random() - np.array([[0], [delay]])
    frequency = log_uniform(rng, 200, 7000 * rate / RATE)
    return torch.from_numpy(np.sin(2 * np.pi * frequency * times)).float()
