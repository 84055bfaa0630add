"""The five scenarios of Hon et al.: the distance of two devices among other sounds.

The paper's text has lost its sizes, so these are ours. Two talkers stand in line with the devices,
a metre beyond each. All sounds last 10 s, are equally loud, and play at once.
"""

from collections.abc import Sequence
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
from tdenet.evaluation.experiments.acoustics import simulate_free_field, simulate_room
from tdenet.evaluation.experiments.gated_gcc import gated_gcc_distance
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.heads.extremes import ExtremesHead
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track
from tdenet.pipeline.pairs import PairScorer
from tdenet.scores import Search
from tdenet.tasks.devices.frames import FRAME_S

BASELINE = "gated GCC"
# A hall, like the paper's "very big" room, so that devices 9 m apart are far from its walls.
_ROOM = (24.0, 20.0, 8.0)
_HEIGHT_M = 1.5  # Of the devices and the talkers.
_LENGTH = 10 * RATE  # Long enough for both talkers to be heard in many frames.
MAX_DELAY = 12 / SPEED_OF_SOUND  # A third beyond the longest distance.
# Interferers stand up to this far beyond the devices, to their side, and above or below them.
_INTERFERER_REACH_M = (3, 4, 1)
# One that is nearer to a device would drown both talkers there. So more places are drawn than are
# needed, and the near ones dropped.
_MIN_INTERFERER_DISTANCE_M, _PLACES_DRAWN = 1, 99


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
        centre = np.array([_ROOM[0] / 2, _ROOM[1] / 2, _HEIGHT_M])
        line = np.outer([-1, 1], [1, 0, 0])
        mics = centre + line * self.distance / 2
        talkers = mics + line + self.deviation * rng.choice([-1, 1], (2, 3))
        voices = [_sound(speech, rng) for _ in talkers]
        wanted = self._at_microphones(voices, talkers, mics)
        if not self.interferers:
            return wanted, 0 * wanted
        reach = np.add(_INTERFERER_REACH_M, [self.distance / 2, 0, 0])
        places = centre + rng.uniform(-1, 1, (_PLACES_DRAWN, 3)) * reach
        to_nearest_device = np.linalg.norm(places[:, None] - mics, axis=-1).min(1)
        places = places[to_nearest_device > _MIN_INTERFERER_DISTANCE_M][: self.interferers]
        if self.sir_db is None:
            corpora = [speech if n % 2 else noise for n in range(len(places))]
            sounds = [_unlike(voices, _sound(corpus, rng)) for corpus in corpora]
            return wanted, self._at_microphones(sounds, places, mics)
        hiss = self._at_microphones([rng.standard_normal(_LENGTH, np.float32)], places, mics)
        return wanted, hiss * (wanted.std() / hiss.std() * 10 ** (-self.sir_db / 20))

    def _at_microphones(
        self, sounds: list[np.ndarray], sources: np.ndarray, mics: np.ndarray
    ) -> np.ndarray:
        if self.rt60:
            return simulate_room(np.stack(sounds), sources, mics, _ROOM, self.rt60)
        return simulate_free_field(np.stack(sounds), sources, mics)


def _sound(corpus: Corpus, rng: np.random.Generator) -> np.ndarray:
    sound = corpus.excerpt(_LENGTH, rng)[0]
    sound = np.resize(sound[np.flatnonzero(sound)[0] :], _LENGTH)  # A short file repeats.
    return sound / sound.std()


def _unlike(voices: list[np.ndarray], sound: np.ndarray) -> np.ndarray:
    """A small corpus may give a talker's very samples again, which would be their reflection."""
    return sound[::-1] if any(np.array_equal(sound, voice) for voice in voices) else sound


# The paper's five scenarios, in its order.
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
    estimators = load_methods(methods, None)
    voices, noises = Corpus.for_testing(speech), Corpus.for_testing(noise)
    records = []
    for name, scene in track(SCENES.items(), "Evaluating"):
        found = []
        for trial in range(trials):
            talkers, rest = scene.simulate(voices, noises, np.random.default_rng([seed, trial]))
            pair = torch.from_numpy(talkers + rest)
            distances = [extremes_distance(pair, estimator) for estimator in estimators.values()]
            found.append([*distances, gated_gcc_distance(pair, MAX_DELAY)])
        errors = np.abs(np.array(found) / scene.distance - 1)
        errors = np.nan_to_num(errors, nan=1).clip(max=1)
        for method, own_errors in zip([*estimators, BASELINE], errors.T, strict=True):
            first, median, third = np.quantile(own_errors, [0.25, 0.5, 0.75]).tolist()
            figures = {"median_error": median, "first_quartile": first, "third_quartile": third}
            records.append(Figures(method, name, trials, figures))
    return records


def extremes_distance(pair: Tensor, estimator: Estimator) -> float:
    """The lower bound that `devices` gives for `(2, time)` at 16 kHz, in metres."""
    length = round(FRAME_S * RATE)
    frames = pair.unfold(-1, length, length // 2).transpose(0, 1)
    scores = PairScorer(estimator, Search(RATE, MAX_DELAY))(frames)
    return float(ExtremesHead()(scores).distance)
