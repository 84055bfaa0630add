"""Joint recall, errors and false sources in the scenarios of Pessentheiner et al."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.harmonic_scenes import MICS, RATE, Scene, Truth, voices_in_a_room
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.harmonics.estimate import track_harmonics
from tdenet.harmonics.tracks import HarmonicsResult
from tdenet.io.atomic import StrPath
from tdenet.io.progress import track

_TOLERANCE_HZ = _TOLERANCE_DEG = 10.0  # The paper's window around the truth.
_MAX_PAUSE_S = 0.75  # Within a stretch of voice, as within a turn of the tracker.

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
    methods: Sequence[str] = ("vss", "popi", "nls", "anls"),
    *,
    speech: StrPath | None = None,
    trials: int = 20,
    seed: int = 0,
) -> list[Figures]:
    """Each figure's mean over the trials (equations 21 and 23), which the records hold too.

    The methods are those of `track_harmonics`, and the search is in azimuth alone. Only `popi` is
    told how many sources there are. With `speech`, one and two real voices in a room are scenes
    as well.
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


class _Hit(NamedTuple):
    """The estimate that found source number `source` in a frame."""

    source: int
    frame: int
    track: int
    f0_error: float
    azimuth_error: float


def score_tracks(result: HarmonicsResult, truths: Sequence[Truth]) -> dict[str, float]:
    """A source is found if one estimate is within 10 Hz and 10° of it. All others are false."""
    hits, is_voiced = _hits(result, truths)
    estimates = sum(len(frame.sources) for frame in result.frames)
    return {
        "joint_recall": len(hits) / is_voiced.sum() if is_voiced.any() else math.nan,
        "f0_rmse_hz": _mean([hit.f0_error**2 for hit in hits]) ** 0.5,
        "azimuth_rmse_deg": _mean([hit.azimuth_error**2 for hit in hits]) ** 0.5,
        "false_sources_a_frame": (estimates - len(hits)) / len(result.frames),
    }


def tracks_of_stretches(result: HarmonicsResult, truths: Sequence[Truth]) -> list[int]:
    """For each stretch in which a source sounds with no long pause, how many tracks found it."""
    hits, is_voiced = _hits(result, truths)
    times, counts = np.array([frame.time for frame in result.frames]), []
    for source, frames in enumerate(map(np.flatnonzero, is_voiced)):
        tracks = {hit.frame: hit.track for hit in hits if hit.source == source}
        pauses = 1 + np.flatnonzero(np.diff(times[frames]) > _MAX_PAUSE_S)
        stretches = filter(len, np.split(frames, pauses))
        counts += [len({tracks[f] for f in stretch if f in tracks}) for stretch in stretches]
    return counts


def _hits(result: HarmonicsResult, truths: Sequence[Truth]) -> tuple[list[_Hit], np.ndarray]:
    """Also return whether each source has an f0, `(sources, frames)`."""
    times = np.array([frame.time for frame in result.frames])
    curves = np.array([[truth.f0(times), truth.azimuth(times)] for truth in truths])
    hits = []
    for number, frame in enumerate(result.frames):
        unmatched = list(frame.sources)
        for source, target in enumerate(curves[..., number]):
            for estimate in unmatched:
                f0_error, azimuth_error = np.array([estimate.f0, estimate.azimuth_deg]) - target
                azimuth_error = (azimuth_error + 180) % 360 - 180
                if abs(f0_error) <= _TOLERANCE_HZ and abs(azimuth_error) <= _TOLERANCE_DEG:
                    hits.append(_Hit(source, number, estimate.track, f0_error, azimuth_error))
                    unmatched.remove(estimate)
                    break
    return hits, np.isfinite(curves[:, 0])


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values)) if values else math.nan
