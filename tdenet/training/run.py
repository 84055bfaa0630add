"""One call from a recipe and folders of audio to a model file."""

import logging
import signal
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException

from tdenet.data.corpora import Corpora, Folders, open_corpora, open_people
from tdenet.errors import RecipeError, TdenetError
from tdenet.estimators import (
    AudioVisual,
    Estimator,
    LearnedEstimator,
    load_estimator,
    save_estimator,
)
from tdenet.estimators.loading import method_path, read_checkpoint
from tdenet.io.atomic import StrPath, check_output
from tdenet.training.calibration import fit_calibration, reset_calibration
from tdenet.training.callbacks import CHECKPOINT_NAME, MODEL_NAME
from tdenet.training.datamodule import AudioData, numbered_batches, prepare_once, steps_for_epochs
from tdenet.training.faces import cached_freeze, load_face_weights
from tdenet.training.losses import Loss
from tdenet.training.module import DelayModule
from tdenet.training.recipe import Recipe, load_recipe, merge_sections
from tdenet.training.resume import earlier_run
from tdenet.training.selection import warn_of_poor_result
from tdenet.training.trainer import open_trainer

log = logging.getLogger(__name__)

# What a run with a time limit can afford beside the training itself.
_ROOMS_A_MINUTE = 400
_CHECK_BATCHES_A_MINUTE = 60
# Calibration is cut short after this share of the training time, or these seconds if that is more.
# The small networks finish well within it; ResNet-9 on a CPU would take a day.
_CALIBRATION_SHARE, _MIN_CALIBRATION_S = 0.25, 300


def train(
    recipe: StrPath,
    data: Folders,
    out: StrPath,
    *,
    sounds: Folders = (),
    noise: Folders = (),
    overrides: Iterable[str] = (),
    max_minutes: float | None = None,
) -> Path:
    """Train a model, and return its file, `model.safetensors` in `out`.

    If `out` holds a checkpoint of the same recipe, the run goes on from there.

    Args:
        recipe: A shipped name or a YAML file.
        data: Folders of audio. Stereo is used as it is, and mono is placed in simulated rooms.
        out: The folder for the model, the checkpoint, the full recipe and the metrics.
        sounds: Folders of music or everyday sounds, placed in rooms even when they are stereo.
        noise: Folders of background noise.
        overrides: Changes to the recipe, such as `optimizer.lr=1e-3`.
        max_minutes: Fit the whole schedule into this much training time.
    """
    limit = [] if max_minutes is None else [f"trainer.max_minutes={max_minutes}"]
    settings, out = _affordable(load_recipe(recipe, [*overrides, *limit])), Path(out)
    if settings.init:
        check_output(out / MODEL_NAME, [method_path(settings.init)])
    torch.manual_seed(settings.seed)
    module = _module(settings, str(recipe))
    training, validation = _open_corpora(settings, module.estimator, data, sounds, noise)
    prepare_once(numbered_batches(settings.data, training, settings.seed), settings.data.rooms)
    if epochs := settings.trainer.epochs:
        steps = {"max_steps": steps_for_epochs(settings, training, epochs)}
        limits = settings.trainer.model_copy(update=steps)
        settings = module.recipe = settings.model_copy(update={"trainer": limits})
    module.estimator.provenance = _provenance(settings, module.estimator, training)
    earlier = earlier_run(out, settings, module.estimator.provenance["audio_fingerprints"])
    with open_trainer(settings, out, validation) as trainer:
        if not earlier.is_finished:
            _fit(trainer, module, AudioData(settings, training, validation), earlier.checkpoint)
        if trainer.is_global_zero:
            _finish(out / MODEL_NAME, settings, validation, trainer.strategy.root_device)
    return out / MODEL_NAME


def _open_corpora(
    recipe: Recipe, estimator: LearnedEstimator, data: Folders, sounds: Folders, noise: Folders
) -> tuple[Corpora, Corpora]:
    share, scenes = recipe.validation_share, recipe.data
    hearing: dict[str, Any] = {"rate": estimator.rate, "keep_level": estimator.hears_level}
    if not isinstance(estimator, AudioVisual):
        return open_corpora(
            data,
            sounds,
            noise,
            held_out=share,
            downmix=scenes.downmix,
            min_duration=scenes.min_file_seconds,
            **hearing,
        )
    if sounds:
        raise RecipeError("an audio-visual model trains on voices, and takes no sounds")
    load_face_weights(estimator.faces, recipe.face_weights)
    return open_people(
        data, noise, recipe.people, cached_freeze(estimator.faces), held_out=share, **hearing
    )


def _fit(
    trainer: pl.Trainer, module: DelayModule, data: AudioData, checkpoint: Path | None
) -> None:
    try:
        trainer.fit(module, data, ckpt_path=checkpoint)
    except SIGTERMException as error:  # Lightning would exit with status 0, as if all were done.
        log.warning("stopped at step %d; run the same command to resume", trainer.global_step)
        raise SystemExit(128 + signal.SIGTERM) from error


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
        reset_calibration(best)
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


def _module(recipe: Recipe, name: str) -> DelayModule:
    try:
        estimator = load_estimator(recipe.init) if recipe.init else Estimator.build(recipe.model)
        if recipe.init and recipe.model:
            # What the recipe leaves open, at any depth, is as the weights have it.
            merged = merge_sections({"model": estimator.config()}, {"model": recipe.model})
            wanted = Estimator.build(merged["model"]).config()
            if wanted != estimator.config():
                raise TdenetError(f"model must match that of init, which is {estimator.config()}")
        loss = Loss.build(recipe.loss)
    except TdenetError as error:
        raise RecipeError(f"{name}: {error}") from error
    if not isinstance(estimator, LearnedEstimator):
        raise RecipeError(f"{name}: {recipe.init or estimator.kind} has no weights to train")
    if recipe.data.moments < loss.min_moments:
        raise RecipeError(f"{name}: the {loss.kind} loss needs data.moments of at least 2")
    if loss.needs_face != estimator.needs_face:
        raise RecipeError(f"{name}: the audio-visual model and the guided-nce loss need each other")
    loss.check(estimator)
    return DelayModule(recipe, estimator.train(), loss)


def _provenance(recipe: Recipe, estimator: Estimator, corpora: Corpora) -> dict[str, Any]:
    parts = {part: corpus for part, corpus in vars(corpora).items() if corpus}
    return {
        "recipe": recipe.model_dump(mode="json"),
        "audio_minutes": {part: round(corpus.duration / 60, 1) for part, corpus in parts.items()},
        "audio_fingerprints": {part: corpus.fingerprint for part, corpus in parts.items()},
        **({"fine_tuned_from": estimator.provenance} if recipe.init else {}),
    }
