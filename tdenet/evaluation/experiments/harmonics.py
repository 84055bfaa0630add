"""Joint recall, errors and false sources in the scenarios of Pessentheiner et al."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.harmonic_scenes import MICS, RATE, Scene, Truth, voices_in_a_room
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.harmonics.estimate import METHODS, track_harmonics
from tdenet.harmonics.tracks import HarmonicsResult
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track

_TOLERANCE_HZ = _TOLERANCE_DEG = 10.0  # The paper's window around the truth.

# The paper's four categories: one source, with noise, with a second source, and hopping.
_STILL = {
    "one source": Scene(),
    "SNR 10 dB": Scene(snr_db=10),
    "SNR -10 dB": Scene(snr_db=-10),
    "two equal sources": Scene(sir_db=0),
    "two sources, 20 dB apart": Scene(sir_db=20),
}
SCENES = {
    **{f"{name}, still": scene for name, scene in _STILL.items()},
    **{f"{name}, moving": replace(scene, is_moving=True) for name, scene in _STILL.items()},
    **{f"hopping, SNR {snr} dB": Scene(snr_db=snr, is_hopping=True) for snr in (10, -10)},
}

_Simulation = Callable[[np.random.Generator], tuple[np.ndarray, list[Truth]]]


def evaluate_harmonics(
    methods: Sequence[str] = tuple(METHODS),
    *,
    speech: StrPath | None = None,
    trials: int = 20,
    seed: int = 0,
) -> list[Figures]:
    """Each figure's mean over the trials (equations 21 and 23), which the records hold too.

    The search is in azimuth alone. `popi` is told how many sources there are, and `vss` is not.
    With `speech`, one and two real voices in a room are scenes as well.
    """
    check_trials(trials, seed)
    scenes: dict[str, _Simulation] = {name: scene.simulate for name, scene in SCENES.items()}
    if speech is not None:
        voices = functools.partial(voices_in_a_room, Corpus.for_testing(speech))
        scenes["one voice in a room"] = functools.partial(voices, 1)
        scenes["two voices in a room"] = functools.partial(voices, 2)
    records = []
    for name, simulate in track(scenes.items(), "Evaluating"):
        outcomes = {method: list[dict[str, float]]() for method in methods}
        for trial in range(trials):
            audio, truths = simulate(np.random.default_rng([seed, trial]))
            for method, rows in outcomes.items():
                sources = len(truths) if method == "popi" else None
                result = track_harmonics(
                    audio, RATE, mics=MICS, method=method, sources=sources, elevation_deg=0
                )
                rows.append(score_tracks(result, truths))
        for method, rows in outcomes.items():
            values = {key: [row[key] for row in rows] for key in rows[0]}
            means = {
                key: _mean([v for v in series if not math.isnan(v)])
                for key, series in values.items()
            }
            records.append(Figures(method, name, trials, means, values))
    return records


def score_tracks(result: HarmonicsResult, truths: Sequence[Truth]) -> dict[str, float]:
    """A source is found if one estimate is within 10 Hz and 10° of it. All others are false."""
    times = np.array([frame.time for frame in result.frames])
    curves = np.array([[truth.f0(times), truth.azimuth(times)] for truth in truths])
    targets_by_frame = curves.transpose(2, 0, 1)
    errors, false_sources = [], 0
    for frame, targets in zip(result.frames, targets_by_frame, strict=True):
        unmatched = [np.array([source.f0, source.azimuth_deg]) for source in frame.sources]
        for target in targets:
            for number, estimate in enumerate(unmatched):
                f0_error, azimuth_error = estimate - target
                azimuth_error = (azimuth_error + 180) % 360 - 180
                if abs(f0_error) <= _TOLERANCE_HZ and abs(azimuth_error) <= _TOLERANCE_DEG:
                    errors.append((f0_error, azimuth_error))
                    del unmatched[number]
                    break
        false_sources += len(unmatched)
    squares = np.square(errors).reshape(-1, 2)
    voiced = np.isfinite(targets_by_frame[..., 0]).sum()
    return {
        "joint_recall": len(errors) / voiced if voiced else math.nan,
        "f0_rmse_hz": _mean(squares[:, 0].tolist()) ** 0.5,
        "azimuth_rmse_deg": _mean(squares[:, 1].tolist()) ** 0.5,
        "false_sources_a_frame": false_sources / len(times),
    }


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values)) if values else math.nan
