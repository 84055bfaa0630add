"""The landmarks of Hon et al.: how they were tuned, and what their lead over GCC depends on."""

from pathlib import Path

import numpy as np
import torch
import typer

from benchmarks.common import print_table
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.landmarks import HOP, SIZE, Landmarks
from tdenet.evaluation.experiments.distances import MAX_DELAY, Scene, extremes_distance
from tdenet.evaluation.experiments.gated_gcc import gated_gcc_distance
from tdenet.ops.spectra import stft

_DECAYS, _SPREADS_HZ = (10, 40, 160, 640, 2560), (60, 125, 250, 500)
# The baseline's frame and hop in samples: two frames at our hop, and the same at the paper's.
_BASELINE_FRAMES = ((1024, 256), (2048, 256), (1024, 1024), (2048, 1024))
_CLOSE = 0.05
app = typer.Typer()


def orthogonality(estimator: Landmarks, wanted: torch.Tensor, others: torch.Tensor) -> float:
    """The talkers' power less the interferers' where landmarks match, over all of the talkers'."""
    peaks, first, second, _ = estimator.match((wanted + others)[None] / (wanted + others).std(), 80)
    matched = peaks.select(torch.cat([first, second]).unique())
    kept, leaked = (stft(part, SIZE, HOP).power() for part in (wanted, others))
    return float((kept - leaked)[matched.clips, matched.frames, matched.bins].sum() / kept.sum())


@app.command()
def tuning(speech: Path, noise: Path, scenes: int = 8) -> None:
    """Equation 18 in thousandths, for scenes with 1 to 4 interferers. Use training SPEECH."""
    corpora, rng = (
        [Corpus.for_testing(folder) for folder in (speech, noise)],
        np.random.default_rng(1),
    )
    played = [Scene(interferers=1 + n % 4).simulate(*corpora, rng) for n in range(scenes)]

    def mean(decay: float, spread: float) -> str:
        estimator = Landmarks(decay=decay, spread_hz=spread)
        figures = [orthogonality(estimator, *map(torch.from_numpy, parts)) for parts in played]
        return f"{1000 * np.mean(figures):.2f}"

    rows = ([decay, *(mean(decay, spread) for spread in _SPREADS_HZ)] for decay in _DECAYS)
    print_table(
        ["decay (nepers a second)", *(f"spread {spread} Hz" for spread in _SPREADS_HZ)], rows
    )


@app.command()
@torch.no_grad()
def baseline(speech: Path, noise: Path, trials: int = 40) -> None:
    """The median error in percent, and how many trials are close, among interferers."""
    corpora = [Corpus.for_testing(folder) for folder in (speech, noise)]
    medians, counts = [], []
    for count in (2, 6, 8, 10):
        scene, found = Scene(interferers=count), []
        for trial in range(trials):
            talkers, rest = scene.simulate(*corpora, np.random.default_rng([0, trial]))
            pair = torch.from_numpy(talkers + rest)
            gated = (gated_gcc_distance(pair, MAX_DELAY, *frames) for frames in _BASELINE_FRAMES)
            found.append([extremes_distance(pair, Landmarks()), *gated])
        errors = np.nan_to_num(np.abs(np.divide(found, scene.distance) - 1), nan=1).clip(max=1)
        scene_name = f"{count} interferers"
        medians.append([scene_name, *(f"{100 * m:.1f} %" for m in np.median(errors, axis=0))])
        counts.append([scene_name, *np.sum(errors < _CLOSE, axis=0)])
    baselines = [
        f"GCC, {1000 * size // RATE} ms every {1000 * hop // RATE} ms"
        for size, hop in _BASELINE_FRAMES
    ]
    print_table(
        [f"trials of {trials} within {100 * _CLOSE:.0f} %", "landmarks", *baselines], counts
    )
    print_table(["median error", "landmarks", *baselines], medians)


if __name__ == "__main__":
    app()
