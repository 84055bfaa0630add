"""Saving a run as it goes, timing it, and showing how far it is."""

import statistics
import time
from collections import deque
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import yaml
from pytorch_lightning.plugins.io import TorchCheckpointIO

from tdenet.estimators.loading import read_checkpoint
from tdenet.io.atomic import atomic_path, remove_partial_files, write_text
from tdenet.io.progress import ProgressMeter

MODEL_NAME, CHECKPOINT_NAME, RECIPE_NAME = "model.safetensors", "last.ckpt", "logs/recipe.yaml"
UNFINISHED_NAME = ".no-checkpoint-yet"
"""Marks a run that may have been killed between its first model and its first checkpoint."""

_RECENT_BATCHES = 50  # The loss of one batch is too noisy to read.


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically, and reads them without running any code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class SaveCheckpoint(pl.Callback):
    """Writes the full recipe at the start, and the checkpoint after each validation."""

    def __init__(self, out: Path) -> None:
        self._out = out

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        remove_partial_files(self._out)
        recipe = yaml.safe_dump(module.recipe.model_dump(mode="json"), sort_keys=False)
        write_text(self._out / RECIPE_NAME, recipe)
        if not (self._out / CHECKPOINT_NAME).exists():
            (self._out / UNFINISHED_NAME).touch()

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.sanity_checking:  # Before the first step, there is nothing to lose.
            self.save(trainer)

    def save(self, trainer: pl.Trainer) -> None:
        """Write the checkpoint. All ranks must call this."""
        trainer.save_checkpoint(self._out / CHECKPOINT_NAME, weights_only=False)
        if trainer.is_global_zero:
            (self._out / UNFINISHED_NAME).unlink(missing_ok=True)


class KeepTime(pl.Callback):
    """Counts the seconds of training, and ends the run when its steps or minutes are used up."""

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._clock = time.monotonic()

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not module.ends_step(batch_idx):
            return
        now = time.monotonic()
        module.seconds += now - self._clock
        self._clock = now
        if trainer.world_size > 1 and module.recipe.trainer.max_minutes:
            module.seconds = trainer.strategy.broadcast(module.seconds)  # One clock for all.
        if module.progress() >= 1:
            trainer.should_stop = True


class ShowProgress(pl.Callback):
    """The step, the recent loss, the learning rate, the speed and the time left."""

    _meter: ProgressMeter | None = None

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._losses: deque[float] = deque(maxlen=_RECENT_BATCHES)
        self._began, self._first_step = time.monotonic(), trainer.global_step
        self._meter = ProgressMeter("Training", module.progress()).__enter__()

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._losses.append(float(trainer.callback_metrics["train_loss"]))
        if not (self._meter and module.ends_step(batch_idx)):
            return
        speed = (trainer.global_step - self._first_step) / (time.monotonic() - self._began)
        lr = trainer.optimizers[0].param_groups[0]["lr"]
        status = f"step {trainer.global_step:,}, loss {statistics.fmean(self._losses):.3f}"
        self._meter.update(f"{status}, lr {lr:.1e}, {speed:.3g} steps/s", module.progress())

    def on_validation_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._validation = ProgressMeter("Validating")  # Lines in a log only; it has no bar.

    def on_validation_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, number: int, _: int = 0
    ) -> None:
        self._validation.update(f"{number + 1:,} batches")

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.on_exception()

    def on_exception(self, *args: Any) -> None:
        if self._meter:
            self._meter.close()
