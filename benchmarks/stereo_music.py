"""Trains recipes on stereo music alone, with no overrides, and tests them on speech in rooms."""

from pathlib import Path

import torch
import typer

from benchmarks.common import print_table, with_interval
from tdenet import evaluate, load_estimator, train
from tdenet.estimators import Estimator
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.training.recipe import load_recipe

HEADER = ["recipe", "steps", "minutes", "untrained", "trained", "true delays chose the weights"]


def main(
    simulation: Path, music: Path, out: Path, recipes: list[str], minutes: float | None = None
) -> None:
    """A run that OUT already holds under the recipe's name is only tested."""
    print_table(HEADER, (row(name, simulation, music, out, minutes) for name in recipes))


def row(name: str, simulation: Path, music: Path, out: Path, minutes: float | None) -> list[object]:
    trained = load_estimator(train(name, music, out / name, max_minutes=minutes))
    recipe = load_recipe(name)
    torch.manual_seed(recipe.seed)
    untrained = Estimator.build(recipe.model).eval()
    before, after, _ = evaluate(simulation, [untrained, trained, BASELINE_METHOD], rt60s=[0.5])
    facts = trained.provenance
    ratios = with_interval(before.mae_ratio), with_interval(after.mae_ratio)
    overruled = "yes" if facts["chosen_with_true_delays"] else "no"
    return [name, f"{facts['steps']:,}", f"{facts['minutes']:.0f}", *ratios, overruled]


if __name__ == "__main__":
    typer.run(main)
