"""One call from a recipe and folders of audio to a model file."""

import logging
import signal
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from tdenet.data.corpora import Corpora, Folders, open_corpora, open_people
from tdenet.errors import RecipeError, TdenetError
from tdenet.estimators import (
    AudioVisual,
    Estimator,
    LearnedEstimator,
    load_estimator,
    save_estimator,
)
from tdenet.estimators.loading import DEFAULT_METHOD, method_files, read_checkpoint
from tdenet.io.atomic import StrPath, check_output
from tdenet.io.cache import cache_lock, cache_path
from tdenet.io.progress import interruptible
from tdenet.training.calibration import fit_calibration
from tdenet.training.callbacks import CHECKPOINT_NAME, MODEL_NAME
from tdenet.training.faces import cached_freeze, load_face_weights
from tdenet.training.losses import Loss
from tdenet.training.ranks import is_one_of_several, join_ranks, release_ranks
from tdenet.training.recipe import Recipe, load_recipe, merge_sections, recipes
from tdenet.training.recipe_data import RecipeData, numbered_batches, prepare_once, steps_for_epochs
from tdenet.training.recipe_module import RecipeModule
from tdenet.training.resume import EarlierRun
from tdenet.training.selection import warn_of_poor_result
from tdenet.training.signals import Stopped, StopRequest, catch_signals, stop_signals
from tdenet.training.trainer import open_trainer

log = logging.getLogger(__name__)

# What a run with a time limit can afford beside the training itself.
_ROOMS_A_MINUTE = 400
_CHECK_BATCHES_A_MINUTE = 60
# Calibration is cut short after this share of the training time, or these seconds if that is more.
# The small networks finish well within it; ResNet-9 on a CPU would take a day.
_CALIBRATION_SHARE, _MIN_CALIBRATION_S = 0.25, 300
# How a network is fed and read out. The recipes had other values in the first release, and its
# models must still serve as their `init`.
_KEPT_BY_WEIGHTS = ("hears_level", "oversample", "crop", "prefer_loudest", "shrinkage")


def train(
    recipe: StrPath,
    data: Folders,
    out: StrPath,
    *,
    sounds: Folders = (),
    noise: Folders = (),
    overrides: Iterable[str] = (),
    max_minutes: float | None = None,
    callbacks: Sequence[pl.Callback] = (),
) -> Path:
    """Train a model, and return its file, `model.safetensors` in `out`.

    If `out` holds a checkpoint of the same recipe, the run goes on from there. On SIGTERM, SIGUSR1
    or SIGUSR2 it saves, and raises `SystemExit` with 128 plus the number of the signal.

    Args:
        recipe: A shipped name or a YAML file.
        data: Folders of audio. Unless the recipe says otherwise, stereo is used as it is, and mono
            is placed in simulated rooms.
        out: The folder for the model, the checkpoint, the full recipe and the metrics.
        sounds: Folders of music or everyday sounds, placed in rooms even when they are stereo.
        noise: Folders of background noise.
        overrides: Changes to the recipe, such as `optimizer.lr=1e-3`.
        max_minutes: Fit the whole schedule into this much training time.
        callbacks: Lightning callbacks of your own, whose state the checkpoint keeps.
    """
    limit = [] if max_minutes is None else [f"trainer.max_minutes={max_minutes}"]
    overrides, out = [*overrides, *limit], Path(out)
    settings = load_recipe(recipe, overrides)
    if settings.init:
        check_output(out / MODEL_NAME, method_files(settings.init))
    earlier = EarlierRun(out)
    if recipe in ("default", *recipes()):
        settings = earlier.in_place_of(str(recipe), settings, overrides)
    settings = _affordable(settings)
    earlier.check_recipe(settings)
    torch.manual_seed(settings.seed)
    module = _module(settings, str(recipe), earlier)

    with catch_signals(stop_signals(settings.trainer.warning_signals)) as request:
        try:
            with open_trainer(settings, out, request, callbacks) as trainer:
                _run(trainer, module, (data, sounds, noise), earlier, request)
        except Stopped:
            for rank in request.children:
                rank.wait()
            name = signal.Signals(request.number).name
            log.warning("stopped by %s; run the same command to resume", name)
            raise SystemExit(128 + request.number) from None
    return out / MODEL_NAME


def _run(
    trainer: pl.Trainer,
    module: RecipeModule,
    folders: tuple[Folders, Folders, Folders],
    earlier: EarlierRun,
    request: StopRequest,
) -> None:
    """Set up, train and calibrate. A signal ends any of the three with `Stopped`."""
    try:
        with interruptible(request.check):
            audio = _set_up(module, folders, earlier)
    except Stopped:
        if is_one_of_several(trainer):
            join_ranks(trainer, request)  # They would wait for this one, and now stop with it.
        raise
    is_finished = earlier.is_finished(module.recipe)
    if earlier.checkpoint:
        log.info("%s: %s", earlier.out, "the run has already ended" if is_finished else "resuming")
    if not is_finished or is_one_of_several(trainer):
        join_ranks(trainer, request)
    if not is_finished:
        trainer.fit_loop.epoch_loop.max_steps = module.recipe.trainer.max_steps  # Epochs set it.
        trainer.fit(module, audio, ckpt_path=earlier.checkpoint)
        release_ranks(trainer, request)
    if trainer.is_global_zero:
        with interruptible(request.check):
            device = trainer.strategy.root_device
            _finish(earlier.out / MODEL_NAME, module.recipe, audio.held_out, device)


def _set_up(
    module: RecipeModule, folders: tuple[Folders, Folders, Folders], earlier: EarlierRun
) -> RecipeData:
    """Index the audio and simulate the rooms; settle the module's steps and its provenance."""
    recipe, estimator = module.recipe, module.estimator
    training, validation = _open_corpora(recipe, estimator, *folders)
    earlier.check_audio(_fingerprints(training))
    prepare_once(numbered_batches(recipe.data, training, recipe.seed), recipe.data.rooms)
    if epochs := recipe.trainer.epochs:
        steps = steps_for_epochs(recipe, training, epochs)
        plan = f"{epochs:g} epochs of {len(training.main.manifest):,} files are {steps:,} steps"
        if steps < recipe.trainer.validate_every:
            log.warning("%s; for a corpus of few, long files, give trainer.max_steps", plan)
        else:
            log.info("%s", plan)
        limits = recipe.trainer.model_copy(update={"max_steps": steps})
        recipe = module.recipe = recipe.model_copy(update={"trainer": limits})
    estimator.provenance = _provenance(recipe, estimator, training)
    return RecipeData(recipe, training, validation)


def _open_corpora(
    recipe: Recipe, estimator: LearnedEstimator, data: Folders, sounds: Folders, noise: Folders
) -> tuple[Corpora, Corpora]:
    share, scenes = recipe.validation_share, recipe.data
    audio_form: dict[str, Any] = {"rate": estimator.rate, "keep_level": estimator.hears_level}
    if not isinstance(estimator, AudioVisual):
        return open_corpora(
            data,
            sounds,
            noise,
            held_out=share,
            downmix=scenes.downmix,
            min_duration=scenes.min_file_seconds,
            reader=recipe.corpus,
            **audio_form,
        )
    if sounds:
        raise RecipeError("an audio-visual model trains on voices, and takes no sounds")
    load_face_weights(estimator.faces, recipe.face_weights)
    freeze = cached_freeze(estimator.faces)
    # One rank finds the faces, and the others then read them from the cache.
    with cache_lock(cache_path("faces", 1, str(data)), "Finding faces"):
        return open_people(data, noise, recipe.people, freeze, held_out=share, **audio_form)


def _finish(model: Path, recipe: Recipe, validation: Corpora, device: torch.device) -> None:
    """Calibrate the best model, and say what is wrong with it."""
    if not model.exists():
        raise TdenetError(f"{model.parent}: the run has ended, and its {model.name} is gone")
    best = load_estimator(model).to(device)
    if batches := recipe.trainer.calibration_batches:
        trained_s = read_checkpoint(model.with_name(CHECKPOINT_NAME))["tdenet_seconds"]
        seconds = max(_CALIBRATION_SHARE * trained_s, _MIN_CALIBRATION_S)
        fit_calibration(best, validation, recipe.data.rooms, batches, seconds)
        save_estimator(best, model)
    elif recipe.init and best.provenance["steps"] and "calibration_clips" not in best.provenance:
        best.calibration.reset()
        save_estimator(best, model)
        log.warning(
            "the confidence is not calibrated: that of %s does not fit the new weights, and "
            "trainer.calibration_batches is 0; run tdenet calibrate",
            recipe.init,
        )
    warn_of_poor_result(best.provenance)


def _affordable(recipe: Recipe) -> Recipe:
    """Shrink the set-up and the checks of a short run, so that they do not outlast it."""
    if not (minutes := recipe.trainer.max_minutes):
        return recipe
    values = recipe.model_dump()
    rooms, trainer = values["data"]["rooms"], values["trainer"]
    rooms["count"] = min(rooms["count"], max(round(_ROOMS_A_MINUTE * minutes), 40))
    for key in ("validation_batches", "calibration_batches"):
        trainer[key] = min(trainer[key], max(round(_CHECK_BATCHES_A_MINUTE * minutes), 10))
    return Recipe.parse(values)


def _first_estimator(recipe: Recipe, earlier: EarlierRun) -> Estimator:
    """The network that the run begins with, or one of the shape that its checkpoint has."""
    if not recipe.init:
        return Estimator.build(recipe.model)
    if earlier.checkpoint:  # The parent may have been replaced since the run began.
        estimator = load_estimator(earlier.checkpoint)
        estimator.provenance = estimator.provenance.get("fine_tuned_from", {})
        return estimator
    estimator = load_estimator(recipe.init)
    if recipe.model:
        _check_init(estimator.config(), recipe)
    return estimator


def _module(recipe: Recipe, name: str, earlier: EarlierRun) -> RecipeModule:
    try:
        estimator = _first_estimator(recipe, earlier)
        loss = Loss.build(recipe.loss)
    except TdenetError as error:
        raise RecipeError(f"{name}: {error}") from error
    if not isinstance(estimator, LearnedEstimator):
        raise RecipeError(f"{name}: {recipe.init or estimator.kind} has no weights to train")
    if recipe.data.moments < loss.min_moments:
        raise RecipeError(f"{name}: the {loss.kind} loss needs data.moments of at least 2")
    if loss.needs_face != estimator.needs_face:
        raise RecipeError(f"{name}: the audio-visual model and the guided-nce loss need each other")
    if loss.needs_meetings != bool(recipe.data.meetings):
        raise RecipeError(f"{name}: data.meetings and the activity loss need each other")
    return RecipeModule(recipe, estimator, loss)


def _check_init(config: dict[str, Any], recipe: Recipe) -> None:
    """Refuse weights of another model than the recipe's. It need not give every key."""
    merged = merge_sections({"model": config}, {"model": recipe.model})
    wanted = Estimator.build(merged["model"]).config()
    if _network(wanted) != _network(config) and not _is_default_in_place_of(recipe):
        raise TdenetError(f"model must match that of init, which is {config}")
    if wanted != config:
        log.warning("%s keeps the settings that it was trained with: %s", recipe.init, config)


def _is_default_in_place_of(recipe: Recipe) -> bool:
    """The default model has outgrown the `pairnet` recipe, and still serves as its `init`."""
    is_default = method_files(str(recipe.init)) == method_files(DEFAULT_METHOD)
    return is_default and recipe.model == load_recipe("pairnet").model


def _network(config: dict[str, Any]) -> dict[str, Any]:
    """`config` without the keys, at any depth, that stay with trained weights."""
    return {
        key: _network(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if key not in _KEPT_BY_WEIGHTS
    }


def _fingerprints(corpora: Corpora) -> dict[str, int]:
    return {part: corpus.fingerprint for part, corpus in vars(corpora).items() if corpus}


def _provenance(recipe: Recipe, estimator: Estimator, corpora: Corpora) -> dict[str, Any]:
    parts = {part: corpus for part, corpus in vars(corpora).items() if corpus}
    return {
        "recipe": recipe.model_dump(mode="json"),
        "audio_minutes": {part: round(corpus.duration / 60, 1) for part, corpus in parts.items()},
        "audio_fingerprints": _fingerprints(corpora),
        **({"fine_tuned_from": estimator.provenance} if recipe.init else {}),
    }
