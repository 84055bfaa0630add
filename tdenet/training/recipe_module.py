"""The Lightning module of a recipe: AdamW under cosine decay, with an exact resume."""

import math
from typing import Any

import torch
from torch import Tensor

from tdenet.data.batches import Batch
from tdenet.errors import TdenetError
from tdenet.estimators.learned import LearnedEstimator
from tdenet.training.losses import Loss
from tdenet.training.module import DelayModule
from tdenet.training.muon import MuonAdamW
from tdenet.training.recipe import Recipe

OWN_RECIPE = "tdenet_keeps_own_recipe"
"""The checkpoint's key for `EarlierRun.keeps_own_recipe`. Those of the first release lack it."""


def diverged(step: int) -> TdenetError:
    return TdenetError(
        f"the loss is not finite at step {step}; the last good model is kept. "
        "Try a lower optimizer.lr"
    )


class RecipeModule(DelayModule):
    """Trains until the steps or the minutes of the recipe run out, whichever comes first."""

    def __init__(self, recipe: Recipe, estimator: LearnedEstimator, loss: Loss) -> None:
        super().__init__(estimator, loss)
        self.recipe = recipe
        self.seconds = 0.0
        """The time spent in training, over all resumes."""
        self._keeps_own_recipe = False

    def ends_step(self, batch_idx: int) -> bool:
        """Whether the optimiser steps after this batch."""
        return (batch_idx + 1) % self.recipe.trainer.accumulate == 0

    def progress(self) -> float:
        """How much of the run is done, from 0 to 1."""
        limits = self.recipe.trainer
        by_time = self.seconds / (60 * limits.max_minutes) if limits.max_minutes else 0
        return min(max(self.global_step / limits.max_steps, by_time), 1.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.recipe.optimizer
        weights = {name: weight for name, weight in self.named_parameters() if weight.requires_grad}
        options: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        options |= {"betas": settings.betas, "foreach": True}
        if not settings.muon:
            return torch.optim.AdamW(weights.values(), **options)
        matrices = [
            weights.pop(name)
            for name, weight in list(weights.items())
            if "weight" in name.rpartition(".")[2] and weight.ndim > 1 and len(weight) > 1
        ]
        return MuonAdamW(matrices, weights.values(), **options)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # Dropout is seeded by the batch, so it too is the same after a resume.
        torch.manual_seed(hash((self.recipe.seed, batch_idx, self.global_rank)))
        # The rate is a function of the progress alone, so it needs no state of its own to resume.
        settings, progress = self.recipe.optimizer, self.progress()
        warmup = min((progress + 1 / self.recipe.trainer.max_steps) / (settings.warmup or 1e-9), 1)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = settings.lr * warmup * (1 + math.cos(math.pi * progress)) / 2

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = super().training_step(batch, batch_idx)
        # All ranks must stop together, or the others would wait for this one's gradients.
        if not self.trainer.strategy.reduce_boolean_decision(bool(loss.isfinite())):
            raise diverged(self.global_step)
        self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=1)
        # A batch of a few long clips gives a noisier gradient, and so a shorter step.
        return loss * math.sqrt(batch.signs.numel() / self.recipe.data.batch_size)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        loss = self._loss(batch)
        # `KeepBest` hands it to the loggers, in one row with the delay errors.
        self.log("val_loss", loss, logger=False, batch_size=batch.signs.numel(), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["tdenet_recipe"] = self.recipe.model_dump(mode="json")
        checkpoint["tdenet_audio"] = self.estimator.provenance.get("audio_fingerprints")
        checkpoint["tdenet_seconds"] = self.seconds
        checkpoint[OWN_RECIPE] = self._keeps_own_recipe

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint["tdenet_seconds"]
        self._keeps_own_recipe = checkpoint.get(OWN_RECIPE, True)
