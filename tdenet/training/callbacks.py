"""Saving a run as it goes, and showing how far it is."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import yaml
from pytorch_lightning.plugins.io import TorchCheckpointIO

from tdenet.estimators.loading import read_checkpoint
from tdenet.estimators.model_file import save_estimator
from tdenet.io.atomic import atomic_path, remove_partial_files, write_text
from tdenet.io.progress import progress_bar
from tdenet.training.module import DelayModule, diverged

MODEL_NAME, CHECKPOINT_NAME, RECIPE_NAME = "model.safetensors", "last.ckpt", "logs/recipe.yaml"
UNFINISHED_NAME = ".no-checkpoint-yet"
"""Marks a run that may have been killed between its first model and its first checkpoint."""


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and reads them without running any code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class SaveRun(pl.Callback):
    """After each validation, writes the checkpoint, and the model if it is the best so far."""

    def __init__(self, out: Path) -> None:
        self._out, self._best = out, float("inf")

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        remove_partial_files(self._out)
        recipe = yaml.safe_dump(module.recipe.model_dump(mode="json"), sort_keys=False)
        write_text(self._out / RECIPE_NAME, recipe)
        if not (self._out / CHECKPOINT_NAME).exists():
            (self._out / UNFINISHED_NAME).touch()

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, DelayModule)
        loss = float(trainer.callback_metrics["val_loss"])
        if not math.isfinite(loss):
            raise diverged(trainer.global_step)
        if loss < self._best:
            self._best = loss
            progress = {"steps": trainer.global_step, "minutes": round(module.seconds / 60, 1)}
            module.estimator.provenance |= {**progress, "val_loss": round(loss, 4)}
            if trainer.is_global_zero:
                save_estimator(module.estimator, self._out / MODEL_NAME)
        trainer.save_checkpoint(self._out / CHECKPOINT_NAME, weights_only=False)
        if trainer.is_global_zero:
            (self._out / UNFINISHED_NAME).unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]


class ShowProgress(pl.Callback):
    """A bar on standard error that follows steps or minutes, and a line for each validation."""

    def __init__(self) -> None:
        self._bar = progress_bar()
        self._task = self._bar.add_task("Training", total=1)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            self._bar.start()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *args: Any) -> None:
        self._bar.update(self._task, completed=module.progress())

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            loss = float(trainer.callback_metrics["val_loss"])
            line = f"step {trainer.global_step}, {module.seconds:.0f} s: validation loss {loss:.3f}"
            self._bar.console.print(line, highlight=False)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._bar.stop()

    def on_exception(self, *args: Any) -> None:
        self._bar.stop()
