"""Which weights a run keeps, and what it says of them at the end."""

import logging
import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from tdenet.estimators import Estimator, load_estimator, save_estimator
from tdenet.training.delay_check import ALLOWED_COST, BASELINES, DelayCheck, is_clearly_worse
from tdenet.training.recipe_module import RecipeModule, diverged

log = logging.getLogger(__name__)

_OVERRULED = "chosen_with_true_delays"


class KeepBest(pl.Callback):
    """Measures and logs each validation, and writes the model if it is the best so far.

    The starting weights are the first best. After them the validation loss chooses, except that
    weights whose delay error is clearly worse than the start's are refused.
    """

    def __init__(self, model: Path) -> None:
        self._model = model
        self._kept_loss = self._lowest_loss = math.inf
        self._start_errors: Tensor | None = None
        self._baselines: dict[str, Tensor] = {}

    @property
    def state_key(self) -> str:
        return "SaveRun"  # Stored checkpoints have the best loss under this name.

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        held_out = trainer.datamodule.held_out  # type: ignore[attr-defined]
        self._check = DelayCheck(module.recipe, held_out, trainer.global_rank, trainer.world_size)
        parts = self._check.baselines
        self._baselines = {name: _of_all_ranks(trainer, part) for name, part in parts.items()}

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, RecipeModule)
        if self._start_errors is None:
            self._start_from_earlier_release(trainer, module)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, RecipeModule)
        loss, step = float(trainer.callback_metrics["val_loss"]), trainer.global_step
        if not math.isfinite(loss):
            raise diverged(step)
        errors = self._errors(trainer, module.estimator)
        if self._start_errors is None:
            self._start_errors = errors
        is_refused = loss < self._kept_loss and is_clearly_worse(errors, self._start_errors)
        is_kept = loss < self._kept_loss and not is_refused
        is_lowest = loss < self._lowest_loss
        self._lowest_loss = min(self._lowest_loss, loss)
        if is_kept:
            self._kept_loss = loss
        if not trainer.is_global_zero:
            return

        figures = self._figures(errors)
        progress = {"steps": step, "minutes": round(module.seconds / 60, 1)}
        module.estimator.provenance |= {**progress, "val_loss": round(loss, 4), **figures}
        _log(trainer, module, loss, figures, is_refused)
        if is_kept:
            self._save(module.estimator)
        elif is_refused and is_lowest:
            self._save(load_estimator(self._model))

    def _save(self, estimator: Estimator) -> None:
        estimator.provenance[_OVERRULED] = self._lowest_loss < self._kept_loss
        save_estimator(estimator, self._model)

    def _errors(self, trainer: pl.Trainer, estimator: Estimator) -> Tensor:
        modes = {part: part.training for part in estimator.modules()}
        errors = self._check.errors(estimator.eval())
        for part, is_training in modes.items():
            part.training = is_training
        return _of_all_ranks(trainer, errors)

    def _figures(self, errors: Tensor) -> dict[str, Any]:
        """The mean absolute errors in milliseconds, as the provenance holds them."""
        assert self._start_errors is not None
        methods = {"model": errors, "start": self._start_errors, **self._baselines}
        figures = {
            "delay_check_clips": errors.numel(),
            "delay_mae_ms": {name: _mean_ms(each) for name, each in methods.items()},
        }
        if self._check.has_voices:
            on_voices = {name: _mean_ms(each[:, 1]) for name, each in methods.items()}
            figures["voice_delay_mae_ms"] = on_voices
        return figures

    def _start_from_earlier_release(self, trainer: pl.Trainer, module: RecipeModule) -> None:
        """Its checkpoints do not tell how the run began, so its best model counts as the start."""
        has_model = trainer.strategy.broadcast(self._model.exists())
        start = load_estimator(self._model).to(module.device) if has_model else module.estimator
        self._start_errors = self._errors(trainer, start)
        start.provenance = {"steps": trainer.global_step} | start.provenance
        start.provenance |= self._figures(self._start_errors)
        if trainer.is_global_zero:
            self._save(start)

    def state_dict(self) -> dict[str, Any]:
        losses = {"best": self._kept_loss, "lowest": self._lowest_loss}
        return losses | {"start_errors": self._start_errors}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._kept_loss = state_dict["best"]
        self._lowest_loss = state_dict.get("lowest", self._kept_loss)
        self._start_errors = state_dict.get("start_errors")


def warn_of_poor_result(provenance: dict[str, Any]) -> None:
    """Say if the kept model is the start, was chosen with true delays, or is behind a baseline."""
    if provenance.get("steps") == 0:
        log.warning("the run never improved on its start, so the model has its starting weights")
    if provenance.get(_OVERRULED):
        log.warning(
            "true delays changed which weights were kept: those with the lowest validation loss "
            "had a clearly larger delay error than the start, so the model is that of step %d",
            provenance["steps"],
        )
    errors = provenance.get("delay_mae_ms", {})
    if errors and errors["model"] > (1 + ALLOWED_COST) * errors["start"]:
        log.warning(
            "the delay error is %.3f ms, and the start had %.3f ms; on %d clips that may be chance",
            errors["model"],
            errors["start"],
            provenance["delay_check_clips"],
        )
    for name in BASELINES:
        if errors and errors["model"] > errors[name]:
            log.warning(
                "the model ends behind GCC-PHAT (%s): its delay error is %.3f ms against %.3f ms",
                name,
                errors["model"],
                errors[name],
            )


def _log(
    trainer: pl.Trainer,
    module: RecipeModule,
    loss: float,
    figures: dict[str, Any],
    is_refused: bool,
) -> None:
    metrics = {"val_loss": loss}
    for key in ("delay_mae_ms", "voice_delay_mae_ms"):
        for name, error in figures.get(key, {}).items():
            if name != "start":
                metrics[f"val_{key}" if name == "model" else f"val_{key}/{name}"] = error
    for logger in trainer.loggers:
        logger.log_metrics(metrics, trainer.global_step)
        logger.save()

    errors = figures["delay_mae_ms"]
    log.info(
        "step %d, %.0f s: validation loss %.3f, delay error %.3f ms (%s)%s",
        trainer.global_step,
        module.seconds,
        loss,
        errors["model"],
        ", ".join(f"{name} {errors[name]:.3f}" for name in BASELINES),
        f"; refused, as the start had {errors['start']:.3f}" if is_refused else "",
    )


def _of_all_ranks(trainer: pl.Trainer, errors: Tensor) -> Tensor:
    on_device = errors.to(trainer.strategy.root_device, copy=True)
    return torch.as_tensor(trainer.strategy.reduce(on_device, reduce_op="sum")).cpu()


def _mean_ms(errors: Tensor) -> float:
    return round(1000 * float(errors.mean()), 4)
