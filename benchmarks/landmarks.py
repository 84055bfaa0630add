"""The W-disjoint orthogonality of Hon et al. (equation 18), by which the landmarks were tuned."""

from pathlib import Path

import numpy as np
import torch
import typer

from benchmarks.common import print_table
from tdenet.data.corpus import Corpus
from tdenet.estimators.landmarks import HOP, SIZE, Landmarks
from tdenet.evaluation.experiments.distances import Scene
from tdenet.ops.spectra import stft

_DECAYS, _SPREADS_HZ = (10, 40, 160, 640, 2560), (60, 125, 250, 500)


def orthogonality(estimator: Landmarks, wanted: torch.Tensor, others: torch.Tensor) -> float:
    """The talkers' power less the interferers' where landmarks match, over all of the talkers'."""
    peaks, first, second, _ = estimator.match((wanted + others)[None] / (wanted + others).std(), 80)
    matched = peaks.select(torch.cat([first, second]).unique())
    kept, leaked = (stft(part, SIZE, HOP).power() for part in (wanted, others))
    return float((kept - leaked)[matched.clips, matched.frames, matched.bins].sum() / kept.sum())


def main(speech: Path, noise: Path, scenes: int = 8) -> None:
    """Use training SPEECH. The figures are in thousandths, for scenes with 1 to 4 interferers."""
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


if __name__ == "__main__":
    typer.run(main)
