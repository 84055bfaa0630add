"""How near the limit a method is: beside oracles that are told where the direct sound is."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import typer
from torch import Tensor

from benchmarks.common import print_table, with_interval
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.evaluation.datasets.clips import (
    CLIPS_A_RECORDING,
    PAPER_LENGTH,
    reverberant_excerpt,
    sample_starts,
)
from tdenet.evaluation.datasets.rooms import ROOMS, Placement
from tdenet.evaluation.delay.compare import delay_models
from tdenet.evaluation.delay.methods import load_methods
from tdenet.evaluation.metrics import bootstrap_means, interval
from tdenet.heads import DelayHead
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tdenet.scores import DEFAULT_MAX_DELAY, DelayScores

_SCENES = {"reverberant": (0.5, 10), "noisy": (0.1, 0)}  # RT60 in seconds, and SNR in decibels.
_SIZE, _HOP, _OVERSAMPLE = 384, 128, 8  # Those of pairnet.
# Even a bin with nothing but direct sound has a phase error, since the window cuts its two
# channels at different places. This is the least variance, in square radians.
_MIN_VARIANCE = 0.02


def _recordings(
    speech: Corpus, rt60: float, snr_db: float, count: int
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Clips `(clips, 2, time)`, the direct sound in them, and the true delay."""
    for number in range(count):
        rng = np.random.default_rng([0, number])
        placement = Placement.random(ROOMS[number % len(ROOMS)], rng)
        whole, direct = placement.response(rt60), placement.direct_response()
        responses = np.pad(whole, ((0, 2), (0, 0)))
        responses[2:, : direct.shape[1]] = direct
        samples, starts = reverberant_excerpt(speech, responses, 3, rng)
        if starts := sample_starts(starts, CLIPS_A_RECORDING, rng):
            cuts = np.stack([samples[:, start : start + PAPER_LENGTH] for start in starts])
            clips, direct_clips = torch.from_numpy(cuts).chunk(2, dim=1)
            level = clips.square().mean((1, 2), keepdim=True).sqrt() * 10 ** (-snr_db / 20)
            noise = torch.from_numpy(rng.standard_normal(clips.shape, np.float32))
            yield clips + level * noise, direct_clips, placement.delay


def oracle_delays(clips: Tensor, direct: Tensor) -> dict[str, Tensor]:
    """GCC-PHAT with weights that come from the true powers of the direct sound and of the rest."""
    cross = stft(clips, _SIZE, _HOP).cross()
    phase = cross.scaled((cross.power() + 1e-30).rsqrt())
    direct_power, other_power = (stft(x, _SIZE, _HOP).power() for x in (direct, clips - direct))
    # The variance of the phase difference, where it is small.
    variance = (other_power / (direct_power + 1e-30)).mean(1)
    weights = {
        "oracle: the bins that the direct sound rules": (variance < 1).float(),
        "oracle: each bin's share of direct sound": 1 / (variance + _MIN_VARIANCE),
    }
    return {name: _weighted_delay(phase.scaled(weight)) for name, weight in weights.items()}


def _weighted_delay(phase: Spectrum) -> Tensor:
    step = 1 / (RATE * _OVERSAMPLE)
    summed = phase.map(lambda part: part.sum(1))
    logits = lag_curve(summed, round(DEFAULT_MAX_DELAY / step), _OVERSAMPLE)
    return DelayHead("median")(DelayScores.from_logits(logits, step)).seconds


@torch.no_grad()
def main(speech: Path, methods: list[str], recordings: int = 600) -> None:
    """The MAE over that of the paper's GCC-PHAT, with a 95 % interval."""
    corpus = Corpus.for_testing(speech)
    models = delay_models(load_methods([*methods, BASELINE_METHOD], None), DEFAULT_MAX_DELAY)
    cells: dict[str, list[str]] = {}
    for rt60, snr_db in _SCENES.values():
        errors: dict[str, list[Tensor]] = {}
        for clips, direct, truth in _recordings(corpus, rt60, snr_db, recordings):
            found = {name: model(clips).delay for name, model in models.items()}
            for name, delays in (found | oracle_delays(clips, direct)).items():
                errors.setdefault(name, []).append((delays - truth).abs())
        sizes = list(map(len, errors[BASELINE_METHOD]))
        groups = np.repeat(np.arange(len(sizes)), sizes)
        means = {name: bootstrap_means(torch.cat(e).numpy(), groups) for name, e in errors.items()}
        baseline = means.pop(BASELINE_METHOD)
        for name, mean in means.items():
            cells.setdefault(name, []).append(with_interval(interval(mean / baseline)))
    print_table(["method", *_SCENES], ([name, *row] for name, row in cells.items()))


if __name__ == "__main__":
    typer.run(main)
