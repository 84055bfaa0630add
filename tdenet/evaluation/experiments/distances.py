"""The five scenarios of Hon et al.: the distance of two devices among other sounds.

The paper's text has lost its sizes, so these are ours. Two talkers stand in line with the devices,
a metre beyond each. All sounds last 10 s, are equally loud, and play at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import DEFAULT_METHOD, Method
from tdenet.evaluation.delay.methods import load_methods
from tdenet.evaluation.experiments.acoustics import in_a_room, in_the_open
from tdenet.evaluation.experiments.gated_gcc import gated_gcc_distance
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.heads.extremes import ExtremesHead
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track
from tdenet.pipeline.pairs import PairScorer
from tdenet.scores import Search
from tdenet.tasks.devices.delays import FRAME_S

BASELINE = "gated GCC"
_ROOM = (24.0, 20.0, 8.0)
_LENGTH = 10 * RATE
_MAX_DELAY = 12 / SPEED_OF_SOUND


@dataclass(frozen=True)
class Scene:
    """Lengths are in metres. With `sir_db`, the interferer is white noise at that level."""

    distance: float = 3.0
    interferers: int = 0
    sir_db: float | None = None
    deviation: float = 0.0
    rt60: float = 0.0

    def simulate(
        self, speech: Corpus, noise: Corpus, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the devices hear `(2, time)` of the two talkers, and of the rest."""
        centre, line = np.array([_ROOM[0] / 2, _ROOM[1] / 2, 1.5]), np.outer([-1, 1], [1, 0, 0])
        mics = centre + line * self.distance / 2
        talkers = mics + line + self.deviation * rng.choice([-1, 1], (2, 3))
        wanted = self._at_microphones([_sound(speech, rng) for _ in talkers], talkers, mics)
        if not self.interferers:
            return wanted, 0 * wanted
        places = centre + rng.uniform(-1, 1, (99, 3)) * [self.distance / 2 + 3, 4, 1]
        places = places[np.linalg.norm(places[:, None] - mics, axis=-1).min(1) > 1][
            : self.interferers
        ]
        if self.sir_db is None:
            return wanted, self._at_microphones(
                [_sound((noise, speech)[n % 2], rng) for n in range(len(places))], places, mics
            )
        hiss = self._at_microphones([rng.standard_normal(_LENGTH, np.float32)], places, mics)
        return wanted, hiss * (wanted.std() / hiss.std() * 10 ** (-self.sir_db / 20))

    def _at_microphones(
        self, sounds: list[np.ndarray], sources: np.ndarray, mics: np.ndarray
    ) -> np.ndarray:
        if self.rt60:
            return in_a_room(np.stack(sounds), sources, mics, _ROOM, self.rt60)
        return in_the_open(np.stack(sounds), sources, mics)


def _sound(corpus: Corpus, rng: np.random.Generator) -> np.ndarray:
    sound = corpus.excerpt(_LENGTH, rng)[0]
    sound = np.resize(sound[np.flatnonzero(sound)[0] :], _LENGTH)  # A short file repeats.
    return sound / sound.std()


SCENES = {
    **{f"distance {d} m": Scene(d, 1) for d in (1, 3, 5, 7, 9)},
    **{f"white noise, SIR {sir} dB": Scene(interferers=1, sir_db=sir) for sir in (10, 0, -10, -20)},
    **{f"{count} interferers": Scene(interferers=count) for count in (2, 4, 6, 8, 10)},
    **{f"{off:g} m off the line": Scene(deviation=off) for off in (0.1, 0.3, 0.5)},
    **{
        f"RT60 {rt60:g} s, {count} interferers": Scene(interferers=count, rt60=rt60)
        for count in (0, 4)
        for rt60 in (0.4, 0.8)
    },
}


@torch.no_grad()
def evaluate_distances(
    speech: StrPath,
    noise: StrPath,
    methods: Sequence[Method] = ("landmarks", "gcc-phat", DEFAULT_METHOD),
    *,
    trials: int = 20,
    seed: int = 0,
) -> list[Figures]:
    """The quartiles of the relative error (equation 19) of `methods` and the paper's baseline.

    Every second interferer is a talker, and the others come from `noise`. A failure counts as 1.
    """
    check_trials(trials, seed)
    estimators, corpora = (
        load_methods(methods, None),
        [*map(Corpus.for_testing, (speech, noise))],
    )
    records = []
    for name, scene in track(SCENES.items(), "Evaluating"):
        generators = (np.random.default_rng([seed, trial]) for trial in range(trials))
        pairs = (
            torch.from_numpy(np.add(*scene.simulate(corpora[0], corpora[1], rng)))
            for rng in generators
        )
        found = np.array([[*_distances(pair, [*estimators.values()])] for pair in pairs])
        errors = np.nan_to_num(np.abs(found / scene.distance - 1), nan=1).clip(max=1)
        for method, quartiles in zip(
            [*estimators, BASELINE], np.quantile(errors, [0.5, 0.25, 0.75], axis=0).T, strict=True
        ):
            keys = ("median_error", "first_quartile", "third_quartile")
            records.append(
                Figures(method, name, trials, dict(zip(keys, quartiles.tolist(), strict=True)))
            )
    return records


def _distances(pair: Tensor, estimators: Sequence[Estimator]) -> Iterator[float]:
    length = round(FRAME_S * RATE)
    frames = pair.unfold(-1, length, length // 2).transpose(0, 1)
    for estimator in estimators:
        scores = PairScorer(estimator, Search(RATE, _MAX_DELAY))(frames)
        yield float(ExtremesHead()(scores).distance)
    yield gated_gcc_distance(pair, _MAX_DELAY)
