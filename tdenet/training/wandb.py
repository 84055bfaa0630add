"""Logging to Weights & Biases. Nothing here is imported unless a recipe chooses it."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import WandbLogger

from tdenet.data.batches import Batch
from tdenet.errors import import_extra
from tdenet.io.atomic import write_text
from tdenet.training.faces import with_faces
from tdenet.training.recipe import Recipe

wandb = import_extra("wandb", "wandb")

# A row of pictures, each with the paper's nodes, enlarged so that a browser does not blur them.
_PICTURES, _NODES, _ZOOM = 4, 49, 5


def open_logger(recipe: Recipe, out: Path) -> WandbLogger:
    """A logger that goes on with the same run when the training in `out` resumes."""
    note = out / "wandb-id.txt"
    run_id = note.read_text().strip() if note.exists() else None
    config = recipe.model_dump(mode="json")
    project = recipe.trainer.wandb_project
    return WandbLogger(out.name, out, id=run_id, project=project, config=config, resume="allow")


class LogAffinities(pl.Callback):
    """At each validation, pictures of equation 2's matrix: a diagonal, offset by the delay."""

    def __init__(self, logger: WandbLogger, out: Path) -> None:
        self._logger, self._out = logger, out

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            write_text(self._out / "wandb-id.txt", self._logger.experiment.id)

    @torch.no_grad()
    def on_validation_batch_start(
        self, trainer: pl.Trainer, module: Any, batch: Batch, number: int, loader: int = 0
    ) -> None:
        if number or not trainer.is_global_zero:
            return
        estimator = with_faces(module.estimator, batch)
        steps = estimator.transitions(estimator.level(batch.clips.flatten(0, 1)), _NODES, 1)
        steps = steps[:: batch.clips.shape[1]][:_PICTURES].exp()
        steps = steps / steps.amax((1, 2), keepdim=True)
        steps = steps.repeat_interleave(_ZOOM, 1).repeat_interleave(_ZOOM, 2).cpu().numpy()
        pictures = [mpl.colormaps["magma"](matrix, bytes=True) for matrix in steps]
        self._logger.log_image("affinity", pictures, trainer.global_step)


def log_model(logger: WandbLogger, model: Path) -> None:
    """Store the finished model with the run."""
    logger.experiment.log_artifact(str(model), name=f"model-{logger.experiment.id}", type="model")
