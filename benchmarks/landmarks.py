"""The landmarks of Hon et al.: how they were tuned, and what their lead over GCC depends on."""

from pathlib import Path

import numpy as np
import torch
import typer

from benchmarks.common import print_table
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.landmarks import HOP, SIZE, Landmarks
from tdenet.evaluation.experiments.distances import MAX_DELAY, Scene
from tdenet.evaluation.experiments.gated_gcc import gated_gcc_distance
from tdenet.ops.spectra import stft

_DECAYS, _SPREADS_HZ = (10, 40, 160, 640, 2560), (60, 125, 250, 500)
# The baseline's frame and hop in samples: ours, and then the paper's hop of 1,024 at 16 and 8 kHz.
_BASELINE_FRAMES = ((1024, 256), (2048, 1024), (4096, 2048))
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
    print_table(["decay (nepers a second)", *(f"{spread} Hz" for spread in _SPREADS_HZ)], rows)


@app.command()
def baseline(speech: Path, noise: Path, trials: int = 20) -> None:
    """The gated GCC's median error in percent, on the scenes of `experiments distances`."""
    corpora, rows = [Corpus.for_testing(folder) for folder in (speech, noise)], []
    for count in (2, 6, 8, 10):
        scene, errors = Scene(interferers=count), []
        for trial in range(trials):
            pair = torch.from_numpy(
                sum(scene.simulate(*corpora, np.random.default_rng([0, trial])))
            )
            found = [gated_gcc_distance(pair, MAX_DELAY, *frames) for frames in _BASELINE_FRAMES]
            errors.append(np.nan_to_num(np.abs(np.divide(found, scene.distance) - 1), nan=1))
        rows.append([count, *(f"{100 * min(e, 1):.1f}" for e in np.median(errors, axis=0))])
    header = (
        f"{1000 * size // RATE} ms every {1000 * hop // RATE}" for size, hop in _BASELINE_FRAMES
    )
    print_table(["interferers", *header], rows)


if __name__ == "__main__":
    app()
