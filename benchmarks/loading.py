"""The share of a training step that goes into loading and augmentation, with no workers."""

import time
from pathlib import Path

import torch
import typer

from benchmarks.common import print_table
from tdenet.data.batches import Batches
from tdenet.data.corpora import open_corpora
from tdenet.estimators import Estimator
from tdenet.training.losses import Loss
from tdenet.training.recipe import load_recipe
from tdenet.training.recipe_module import RecipeModule
from tdenet.training.trainer import choose_precision


def measure(name: str, data: Path, steps: int) -> tuple[str, ...]:
    recipe = load_recipe(name)
    batches = Batches(recipe.data, open_corpora(data, held_out=0.1)[0], seed=0)
    module = RecipeModule(recipe, Estimator.build(recipe.model), Loss.build(recipe.loss))
    optimizer = module.configure_optimizers()
    for number in range(steps):  # Fills the caches of rooms and of decoded audio.
        batches[number]
    loading, start = 0.0, time.perf_counter()
    for number in range(steps, 2 * steps):
        before = time.perf_counter()
        batch = batches[number]
        loading += time.perf_counter() - before
        with torch.autocast("cpu", enabled=choose_precision(recipe.trainer) == "bf16-mixed"):
            loss = module.loss(module.estimator, batch)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    total = time.perf_counter() - start
    return (
        name,
        f"{1000 * loading / steps:.0f}",
        f"{1000 * total / steps:.0f}",
        f"{loading / total:.0%}",
    )


def main(data: Path, steps: int = 100) -> None:
    torch.set_num_threads(1)
    rows = (measure(name, data, steps) for name in ("stereocrw", "pairnet"))
    print_table(["recipe", "loading (ms)", "whole step (ms)", "share"], rows)


if __name__ == "__main__":
    typer.run(main)
