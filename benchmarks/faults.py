"""How often an answer is sure and wrong, in simulated rooms with the faults of real recordings."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
import typer
from scipy.signal import fftconvolve, lfilter

from benchmarks.common import print_table
from tdenet import estimate_delay, estimate_direction, load_estimator
from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.estimators.base import Estimator
from tdenet.evaluation.arrays import SURE_CONFIDENCE
from tdenet.evaluation.experiments.acoustics import add_noise, room_responses
from tdenet.heads.sphere import TOLERANCE_DEG
from tdenet.io.geometry.presets import preset
from tdenet.scores import TOLERANCE

# A ring of 10 cm, and three more microphones that make pairs with it.
_MICS = np.concatenate([preset("circle:4:0.05"), [[0, 0.15, 0], [0, -0.015, 0], [0.95, 0.9, 0]]])
_RING, _PAIR, _SMALL_PAIR, _WIDE_PAIR = [0, 1, 2, 3], [4, 3], [1, 5], [2, 6]
_OPUS_24_KBPS = 0.976  # As libsndfile's level of compression.
_METHODS = ("pairnet", "gcc-phat")

Outcome = tuple[bool, float, bool]
"""Whether an answer is right, its confidence, and whether it has a warning."""


@dataclass
class _Room:
    """A talker and a fan in the plane of the microphones, 1 to 2.5 m away, at an RT60 of 0.5 s."""

    azimuths_deg: np.ndarray
    arrivals: np.ndarray
    responses: list[np.ndarray]
    speech: Corpus
    rng: np.random.Generator

    @classmethod
    def draw(cls, speech: Corpus, rng: np.random.Generator) -> "_Room":
        while True:
            size = rng.uniform([5, 4, 2.6], [9, 8, 3.5])
            mics = _MICS + rng.uniform([1, 1, 1], [size[0] - 1.3, size[1] - 1.3, 1.7])
            angles = np.radians(rng.uniform(0, 360) + np.array([0, rng.uniform(40, 320)]))
            directions = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
            sources = mics[_RING].mean(0) + rng.uniform(1, 2.5, (2, 1)) * directions
            if np.all((sources > 0.3) & (sources < size - 0.3)):
                arrivals = np.linalg.norm(sources[:, None] - mics, axis=-1) / SPEED_OF_SOUND
                responses = [room_responses(size, 0.5, source, mics) for source in sources]
                return cls(np.degrees(angles), arrivals, responses, speech, rng)

    def _play(self, sound: np.ndarray, source: int) -> np.ndarray:
        heard = fftconvolve(sound[None], self.responses[source], axes=1)[:, : len(sound)]
        return heard / heard[_RING].std()

    @functools.cached_property
    def talker(self) -> np.ndarray:
        """Two seconds at an SNR of 15 dB."""
        return add_noise(self._play(self.speech.excerpt(2 * RATE, self.rng)[0], 0), 15, self.rng)

    @functools.cached_property
    def fan(self) -> np.ndarray:
        noise = lfilter([1], [1, -self.rng.uniform(0, 0.95)], self.rng.normal(size=9 * RATE))
        return add_noise(self._play(noise, 1), 30, self.rng)

    @functools.cached_property
    def hiss(self) -> np.ndarray:
        """Half of its power is shared by the channels."""
        noise = self.rng.normal(size=(len(_MICS) + 1, 9 * RATE)) / np.sqrt(2)
        return noise[0] + noise[1:]

    def talker_over(self, background: np.ndarray) -> np.ndarray:
        """The talker speaks for a sixth of the time, 10 dB above `background`."""
        talker = self._play(self.speech.excerpt(3 * RATE // 2, self.rng)[0], 0)
        start, audio = self.rng.integers(7 * RATE), background / np.sqrt(10)
        audio[:, start : start + talker.shape[1]] += talker
        return audio

    def true_delay(self, pair: list[int], source: int = 0) -> float:
        return float(self.arrivals[source, pair[1]] - self.arrivals[source, pair[0]])


def _delay(audio: np.ndarray | Path, truth: float, method: Estimator) -> Outcome:
    result = estimate_delay(audio, None if isinstance(audio, Path) else RATE, method=method)
    return abs(result.delay - truth) < TOLERANCE, result.confidence, bool(result.warnings)


def _direction(
    audio: np.ndarray, azimuth: float | None, method: Estimator, elevation_deg: float | None = 0
) -> Outcome:
    """With no `azimuth`, no source is the right answer."""
    options = {"mics": _MICS[_RING], "method": method, "elevation_deg": elevation_deg}
    result = estimate_direction(audio, RATE, **options)
    has_warning = any("cannot tell" not in warning for warning in result.warnings)
    if azimuth is None or not result.sources:
        confidence = max((source.confidence for source in result.sources), default=0)
        return azimuth is None and not result.sources, confidence, has_warning
    [source] = result.sources
    cosine = np.cos(np.radians([source.azimuth_deg - azimuth, source.elevation_deg])).prod()
    return cosine > np.cos(np.radians(TOLERANCE_DEG)), source.confidence, has_warning


def _cases(room: _Room, scratch: Path) -> Iterator[tuple[str, Callable[[Estimator], Outcome]]]:
    partial, delay, (talker, fan) = functools.partial, room.true_delay(_PAIR), room.azimuths_deg
    yield "delay: no fault", partial(_delay, room.talker[_PAIR], delay)
    yield "azimuth: no fault", partial(_direction, room.talker[_RING], talker)
    yield (
        "azimuth and elevation",
        partial(_direction, room.talker[_RING], talker, elevation_deg=None),
    )
    for name, background in (("a fan", room.fan), ("shared hiss", room.hiss)):
        audio = room.talker_over(background)
        yield f"delay: talker over {name}", partial(_delay, audio[_PAIR], delay)
        yield f"azimuth: talker over {name}", partial(_direction, audio[_RING], talker)
    yield "azimuth: a fan alone", partial(_direction, room.fan[_RING, : 3 * RATE], fan)
    yield "no source: shared hiss alone", partial(_direction, room.hiss[_RING, : 3 * RATE], None)
    yield "azimuth: two channels exchanged", partial(_direction, room.talker[[1, 0, 2, 3]], talker)
    wide_delay = room.true_delay(_WIDE_PAIR)
    yield "delay: a pair 1.3 m apart", partial(_delay, room.talker[_WIDE_PAIR], wide_delay)
    pair = 0.7 * room.talker[_PAIR].T / np.abs(room.talker).max()
    soundfile.write(scratch / "a.ogg", pair, RATE, "OPUS", compression_level=_OPUS_24_KBPS)
    yield "delay: Opus at 24 kb/s", partial(_delay, scratch / "a.ogg", delay)


def _cells(outcomes: list[Outcome]) -> list[str]:
    is_right, confidence, has_warning = np.array(outcomes).T
    is_sure_and_wrong = (1 - is_right) * (confidence >= SURE_CONFIDENCE)
    shares = is_right, has_warning, is_sure_and_wrong * (1 - has_warning)
    return [f"{100 * share.mean():.0f} %" for share in shares]


def _small_pair_row(rooms: list[_Room], method: Estimator) -> list[str]:
    truth = np.array([room.true_delay(_SMALL_PAIR) for room in rooms])
    results = [estimate_delay(room.talker[_SMALL_PAIR], RATE, method=method) for room in rooms]
    found = np.array([result.delay for result in results])
    shrink, error = 1 - found @ truth / (truth @ truth), np.abs(found - truth).mean()
    return [f"{100 * shrink:.1f} %", f"{1e6 * error:.1f}"]


def main(speech: Path, rooms: int = 100, seed: int = 0) -> None:
    """The shares that are right, that have a warning, and that are sure and wrong without one."""
    corpus, rng = Corpus.for_testing(speech), np.random.default_rng(seed)
    drawn = [_Room.draw(corpus, rng) for _ in range(rooms)]
    methods = {name: load_estimator(name) for name in _METHODS}
    outcomes: dict[str, dict[str, list[Outcome]]] = {}
    with TemporaryDirectory() as scratch:
        for room in drawn:
            for case, run in _cases(room, Path(scratch)):
                for name, method in methods.items():
                    outcomes.setdefault(case, {}).setdefault(name, []).append(run(method))
    for name in methods:
        rows = ([case, *_cells(by_method[name])] for case, by_method in outcomes.items())
        print_table([f"{name}, {rooms} rooms", "right", "warned", "sure, wrong, unwarned"], rows)
    methods["pairnet-label-free"] = load_estimator("pairnet-label-free")
    rows = ([name, *_small_pair_row(drawn, method)] for name, method in methods.items())
    print_table(["a pair 6.5 cm apart", "delays shrink by", "error (µs)"], rows)


if __name__ == "__main__":
    typer.run(main)
