"""One call from a recipe and folders of audio to a model file."""

import logging
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import yaml
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from tdenet.data.library import Folders, Library, open_library
from tdenet.errors import RecipeError, TdenetError
from tdenet.estimators import Estimator, LearnedEstimator, load_estimator, save_estimator
from tdenet.estimators.loading import method_path, read_checkpoint
from tdenet.io.atomic import StrPath, check_output, write_text
from tdenet.training.calibration import fit_calibration
from tdenet.training.callbacks import (
    CHECKPOINT_NAME,
    MODEL_NAME,
    SafeCheckpointIO,
    SaveRun,
    ShowProgress,
)
from tdenet.training.datamodule import AudioData
from tdenet.training.losses import Loss
from tdenet.training.module import DelayModule
from tdenet.training.recipe import Recipe, load_recipe, recipe_path

log = logging.getLogger(__name__)

# What a run with a time limit can afford beside the training itself.
_ROOMS_A_MINUTE = 400
_CHECK_BATCHES_A_MINUTE = 60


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
    checkpoint = _checkpoint_to_resume(out, settings)
    torch.manual_seed(settings.seed)
    module = _module(settings, str(recipe))
    training, validation = open_library(data, sounds, noise, held_out=settings.validation_share)
    module.estimator.provenance = _provenance(settings, module.estimator, training)
    if not (out / "recipe.yaml").exists() or not recipe_path(recipe).samefile(out / "recipe.yaml"):
        text = yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False)
        write_text(out / "recipe.yaml", text)

    with warnings.catch_warnings():
        # Lightning's advice on workers and logging does not fit numbered, endless batches.
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
        trainer = _trainer(settings, out)
        trainer.fit(module, AudioData(settings, training, validation), ckpt_path=checkpoint)
    if not (out / MODEL_NAME).exists():
        raise TdenetError(f"{out}: the run gave no model with a finite validation loss")

    if settings.trainer.calibration_batches and validation.main.has_mono:
        best = load_estimator(out / MODEL_NAME).to(trainer.strategy.root_device)
        fit_calibration(best, validation, settings.data.rooms, settings.trainer.calibration_batches)
        save_estimator(best, out / MODEL_NAME)
    return out / MODEL_NAME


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


def _checkpoint_to_resume(out: Path, recipe: Recipe) -> Path | None:
    checkpoint = out / CHECKPOINT_NAME
    if recipe.init:
        check_output(out / MODEL_NAME, [method_path(recipe.init)])
    if not checkpoint.exists():
        if (out / MODEL_NAME).exists():
            raise TdenetError(f"{out}: holds a model and no checkpoint; choose another folder")
        return None
    try:
        earlier = read_checkpoint(checkpoint)["tdenet_recipe"]
    except TdenetError as error:
        raise TdenetError(f"{checkpoint}: {error}") from error
    before, now = _identity(Recipe.parse(earlier)), _identity(recipe)
    if changed := [key for key in now if before[key] != now[key]]:
        raise TdenetError(f"{out}: holds a run with another {changed[0]}; choose another folder")
    log.info("resuming from %s", checkpoint)
    return checkpoint


def _identity(recipe: Recipe) -> dict[str, Any]:
    """The recipe less what may change on a resume: the limits, and what depends on them."""
    return recipe.model_dump(exclude={"trainer": True, "data": {"rooms": {"count"}}})


def _module(recipe: Recipe, name: str) -> DelayModule:
    try:
        estimator = load_estimator(recipe.init) if recipe.init else Estimator.build(recipe.model)
        loss = Loss.build(recipe.loss)
    except TdenetError as error:
        raise RecipeError(f"{name}: {error}") from error
    if not isinstance(estimator, LearnedEstimator):
        raise RecipeError(f"{name}: {recipe.init or estimator.kind} has no weights to train")
    if recipe.data.moments < loss.min_moments:
        raise RecipeError(f"{name}: the {loss.kind} loss needs data.moments of at least 2")
    loss.check(estimator)
    return DelayModule(recipe, estimator.train(), loss)


def _provenance(recipe: Recipe, estimator: Estimator, library: Library) -> dict[str, Any]:
    minutes = {
        part: round(corpus.duration / 60, 1) for part, corpus in vars(library).items() if corpus
    }
    parent = {"fine_tuned_from": estimator.provenance} if recipe.init else {}
    return {"recipe": recipe.model_dump(mode="json"), "audio_minutes": minutes, **parent}


def _trainer(recipe: Recipe, out: Path) -> pl.Trainer:
    settings = recipe.trainer
    stop = EarlyStopping("val_loss", patience=settings.patience, check_on_train_epoch_end=False)
    try:
        return pl.Trainer(
            accelerator=settings.accelerator,
            devices=1,
            precision=settings.precision,
            max_steps=settings.max_steps,
            max_epochs=-1,
            val_check_interval=settings.validate_every,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            gradient_clip_val=recipe.optimizer.clip_norm,
            callbacks=[stop, ShowProgress(), SaveRun(out)],
            plugins=[SafeCheckpointIO()],
            logger=CSVLogger(out, name="logs"),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            inference_mode=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise RecipeError(f"trainer: {error}") from error
