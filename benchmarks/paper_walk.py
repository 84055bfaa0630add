"""Why the paper's walk harms the spectral encoder: it can return without matching anything."""

from pathlib import Path

import torch
import typer

from benchmarks.common import print_table
from tdenet import evaluate, load_estimator, train
from tdenet.data.batches import Batch, Batches
from tdenet.data.corpora import open_corpora
from tdenet.estimators import StereoCRW
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.ops.spectra import normalize
from tdenet.training.losses import PaperWalk
from tdenet.training.recipe import load_recipe

PAPER_WALK = "loss={kind: paper-walk}"
RUNS = {
    "the paper's walk": [PAPER_WALK],
    "the same, returning to a dry view": [PAPER_WALK, "data.dry_clean_view=true"],
    "the walk through four moments": [],
}
BATCHES = 10


def main(simulation: Path, music: Path, out: Path, steps: int = 500) -> None:
    """Trains `stereocrw-music` on MUSIC with each walk, into OUT, and looks at the last weights."""
    limits = [f"trainer.max_steps={steps}", f"trainer.validate_every={steps}"]
    limits += ["trainer.validation_batches=2", "trainer.calibration_batches=0"]
    models = {"none": load_estimator("untrained")}
    for number, (name, changes) in enumerate(RUNS.items()):
        run = out / f"walk-{number}"
        train("stereocrw-music", music, run, overrides=[*changes, *limits])
        models[name] = load_estimator(run / "last.ckpt", prefer_loudest=False)

    _, held_out = open_corpora(music, held_out=0.1)
    supply = Batches(load_recipe("stereocrw-music").data, held_out, seed=5)
    batches = [supply[number] for number in range(BATCHES)]
    unrelated = [with_unrelated_channels(batch) for batch in batches]
    scores = evaluate(simulation, [*models.values(), BASELINE_METHOD], rt60s=[0.5])
    header = ["training", "MAE ratio", "bins in use, of 1,728", "paper's loss, true pairs"]
    rows = (
        [
            name,
            f"{score.mae_ratio.value:.2f}",
            f"{bins_in_use(model, batches[0]):.0f}",
            f"{walk_loss(model, batches):.2f}",
            f"{walk_loss(model, unrelated):.2f}",
        ]
        for (name, model), score in zip(models.items(), scores, strict=False)
    )
    print_table([*header, "paper's loss, unrelated channels"], rows)


def with_unrelated_channels(batch: Batch) -> Batch:
    """Each clip with channel 1 of another scene, so that no delay fits."""
    first, second = batch.clips.unbind(-2)
    return batch._replace(clips=torch.stack([first, second.roll(1, dims=0)], dim=-2))


@torch.no_grad()
def walk_loss(model: StereoCRW, batches: list[Batch]) -> float:
    return sum(float(PaperWalk()(model, batch)) for batch in batches) / len(batches)


@torch.no_grad()
def bins_in_use(model: StereoCRW, batch: Batch) -> float:
    """The median participation ratio of a channel's weights over time and frequency."""
    features = model.encoder(normalize(batch.clips.flatten(0, 2)), 1, 1)
    shares = features[:, :-2].square().sum(1)
    return float((1 / shares.square().sum((1, 2))).median())


if __name__ == "__main__":
    typer.run(main)
