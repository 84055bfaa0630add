"""A recipe's trainer settings as a Lightning trainer, on one device or many."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from tdenet.errors import RecipeError
from tdenet.training.callbacks import (
    MODEL_NAME,
    KeepTime,
    SafeCheckpointIO,
    SaveCheckpoint,
    ShowProgress,
)
from tdenet.training.cluster import checked_environment
from tdenet.training.ranks import StopOnSignal
from tdenet.training.recipe import Recipe, TrainerSettings
from tdenet.training.selection import KeepBest
from tdenet.training.signals import StopRequest


@contextmanager
def open_trainer(
    recipe: Recipe, out: Path, request: StopRequest, others: Sequence[pl.Callback] = ()
) -> Iterator[pl.Trainer]:
    """A trainer that writes to `out`. With wandb, the model is logged when the block ends."""
    settings = recipe.trainer
    stop = EarlyStopping(
        "val_loss", patience=settings.patience, check_finite=False, check_on_train_epoch_end=False
    )
    checkpoints = SaveCheckpoint(out)
    # In this order, the checkpoint holds what the others made of the same validation.
    callbacks = [KeepTime(), ShowProgress(), stop, KeepBest(out / MODEL_NAME)]
    callbacks += [*others, checkpoints, StopOnSignal(request, checkpoints)]
    loggers: list[Logger] = [CSVLogger(out, name="logs")]
    with warnings.catch_warnings():
        # Lightning's advice on workers and logging does not fit numbered, endless batches.
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        if settings.logger == "csv":
            yield _trainer(recipe, out, callbacks, loggers)
            return

        from tdenet.training import wandb

        logger = wandb.open_logger(recipe, out)
        trainer = _trainer(
            recipe, out, [*callbacks, wandb.LogAffinities(logger, out)], [*loggers, logger]
        )
        try:
            yield trainer
            if trainer.is_global_zero:
                wandb.log_model(logger, out / MODEL_NAME)
        finally:
            wandb.wandb.finish(exit_code=int(sys.exception() is not None))


def choose_precision(settings: TrainerSettings) -> Literal["32-true", "bf16-mixed", "16-mixed"]:
    """Resolve `auto`. Emulated bfloat16 is many times slower than float32."""
    if settings.precision != "auto":
        return settings.precision
    if settings.accelerator != "cpu" and torch.cuda.is_available():
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        can_tell = hasattr(torch.cpu, "get_capabilities")  # Older versions of PyTorch cannot.
        features = torch.cpu.get_capabilities() if can_tell else {}
        is_native = bool(features.get("avx512_bf16") or features.get("amx_bf16"))
    return "bf16-mixed" if is_native else "32-true"


def _trainer(
    recipe: Recipe, out: Path, callbacks: list[pl.Callback], loggers: list[Logger]
) -> pl.Trainer:
    settings = recipe.trainer
    environment = checked_environment(settings)
    try:
        trainer = pl.Trainer(
            # Under SLURM, Lightning resumes any hpc_ckpt_*.ckpt in this folder, unasked.
            default_root_dir=out / "logs",
            accelerator=settings.accelerator,
            devices=settings.devices,
            num_nodes=settings.nodes,
            strategy="auto" if settings.devices * settings.nodes == 1 else "ddp",
            precision=choose_precision(settings),
            accumulate_grad_batches=settings.accumulate,
            max_steps=settings.max_steps,
            max_epochs=-1,
            val_check_interval=settings.validate_every * settings.accumulate,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=-1,  # A whole validation before the first step.
            log_every_n_steps=min(50, settings.validate_every),
            gradient_clip_val=recipe.optimizer.clip_norm,
            callbacks=callbacks,
            plugins=[SafeCheckpointIO(), environment] if environment else [SafeCheckpointIO()],
            logger=loggers,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            inference_mode=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise RecipeError(f"trainer: {error}") from error
    # Lightning's handler of SIGTERM broadcasts, which hangs if it interrupts another collective.
    # There is no setting to turn it off. `StopOnSignal` does its job.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer
