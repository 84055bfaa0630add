"""Devices that locate themselves: accuracy in simulation and on real arrivals, time and memory."""

import json
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
import typer
from scipy.io import loadmat
from scipy.signal import fftconvolve, resample_poly

from benchmarks.common import print_table, run_command
from tdenet import locate_devices
from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.datasets.clips import read_pair
from tdenet.evaluation.experiments.acoustics import add_noise, simulate_free_field, simulate_room
from tdenet.heads.layout import fit_layout, layout_from_extremes
from tdenet.io.audio import find_audio
from tdenet.ops import procrustes

_ROOM, _TURN = (10.0, 8.0, 3.0), 3 * RATE
_NEAR_CM = 10
_AROUND_THE_HEAD_M = 0.25  # The path of the largest delay between the ears, 0.73 ms.
app = typer.Typer()


def meeting(
    speech: Corpus,
    rng: np.random.Generator,
    rt60: float,
    devices: int = 5,
    talkers: int = 20,
    turns: int = 1,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Recordings at SNR 20 dB, and the true positions, offsets and drifts.

    The devices lie on tables, at least a metre apart, and the talkers' mouths are above them.
    """
    mics = np.zeros((devices, 3))
    while np.sort(np.linalg.norm(mics - mics[:, None], axis=-1))[:, 1].min() < 1:
        mics = rng.uniform([2.5, 2, 1], [7.5, 6, 1], (devices, 3))
    parts = []
    for place in rng.uniform([0.5, 0.5, 1.2], [9.5, 7.5, 1.8], (talkers, 1, 3)):
        sound = np.concatenate([speech.excerpt(_TURN, rng) for _ in range(turns)], axis=1)
        parts.append(
            simulate_room(sound, place, mics, _ROOM, rt60)
            if rt60
            else simulate_free_field(sound, place, mics)
        )
    heard = add_noise(np.pad(np.concatenate(parts, axis=1), ((0, 0), (5 * RATE, 0))), 20, rng)
    offsets, drifts = rng.uniform(0, 5, devices), rng.uniform(-30e-6, 30e-6, devices)
    recordings = []
    for channel, offset, drift in zip(heard, offsets, drifts, strict=True):
        fine = resample_poly(channel, 8, 1)
        places = 8 * (offset * RATE + np.arange(len(channel) - 6 * RATE) / (1 + drift))
        below = places.astype(int)
        recordings.append(
            (fine[below] + (places - below) * (fine[below + 1] - fine[below])).astype("f4")
        )
    return recordings, mics[:, :2], offsets - offsets[0], drifts - drifts[0]


def _rms(found: np.ndarray | torch.Tensor, truth: np.ndarray) -> float:
    return float((procrustes(found, truth) - torch.as_tensor(truth)).square().sum(-1).mean().sqrt())


@app.command()
def simulated(speech: Path, methods: list[str], scenes: int = 20, rt60: float = 0.4) -> None:
    """Five devices, and 20 talkers in turn for 3 s each."""
    corpus = Corpus.for_testing(speech)
    figures: dict[str, list[list[float]]] = {method: [] for method in methods}
    for scene in range(scenes):
        recordings, mics, offsets, drifts = meeting(corpus, np.random.default_rng([0, scene]), rt60)
        for method, found in figures.items():
            result = locate_devices(recordings, RATE, method=method)
            position = 100 * _rms(result.positions, mics)
            offset = 1e3 * np.abs(result.offsets - offsets).max()
            drift = 1e6 * np.abs(result.drifts - drifts).max()
            found.append([position, offset, drift, bool(result.warnings)])
    rows = []
    for method, found in figures.items():
        position, offset, drift, is_warned = np.transpose(found)
        is_near = position < _NEAR_CM
        medians = (f"{np.median(x):.{n}f}" for x, n in ((position, 1), (offset, 2), (drift, 1)))
        counts = f"{is_near.sum()} of {scenes}", int(is_warned.sum())
        unwarned = np.sum(~is_near & (is_warned == 0))
        rows.append([method, *medians, f"{position.max():.1f}", *counts, unwarned])
    header = ["method", "RMS (cm)", "error of an offset (ms)", "error of a drift (ppm)"]
    header += ["RMS of the worst scene (cm)"]
    print_table([*header, f"within {_NEAR_CM} cm", "warned", "farther, and unwarned"], rows)


@app.command()
def bounds(speech: Path, rooms: Path, scenes: int = 20) -> None:
    """The lower bound of two devices over their true distance. ROOMS holds binaural responses."""
    corpus, responses = Corpus.for_testing(speech), find_audio(rooms)

    def in_a_meeting(rng: np.random.Generator) -> float:
        recordings, mics, *_ = meeting(corpus, rng, 0.4, devices=2, talkers=10)
        return locate_devices(recordings, RATE).distances[0, 1] / np.linalg.norm(mics[0] - mics[1])

    def at_two_ears(rng: np.random.Generator) -> float:
        room = rng.choice(responses).parent
        places = rng.choice([file for file in responses if file.parent == room], 4)
        turns = [fftconvolve(corpus.excerpt(2 * _TURN, rng), read_pair(p), axes=1) for p in places]
        left, right = add_noise(np.concatenate(turns, axis=1), 20, rng)
        return locate_devices([left, right[RATE:]], RATE).distances[0, 1] / _AROUND_THE_HEAD_M

    rows = []
    for name, ratio in (("meeting, RT60 0.4 s", in_a_meeting), ("two ears", at_two_ears)):
        ratios = np.array([ratio(np.random.default_rng([1, scene])) for scene in range(scenes)])
        too_long = f"{np.sum(ratios > 1.05)} of {scenes}"
        rows.append([name, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", too_long])
    print_table(["bound over true distance", "median", "largest", "above 1.05"], rows)


@app.command()
def measured(arrivals: Path) -> None:
    """ARRIVALS is xtdoa's real_data_M12_K65.mat."""
    data = loadmat(arrivals)
    times, truth = (
        torch.from_numpy(np.where(data["W"], data["T"], np.nan).T / SPEED_OF_SOUND),
        data["X_r"].T,
    )
    delays = times[:, None] - times[..., None]
    layouts = {
        "extreme delays and MDS": layout_from_extremes(
            delays.nanquantile(0, 0), delays.nanquantile(1, 0), 3
        ),
        "refined, offsets unknown": fit_layout(times, 3),
        "refined, synchronised": fit_layout(times, 3, is_synchronised=True),
    }
    print_table(
        ["solver", "RMS (cm)"],
        ([n, f"{100 * _rms(x.positions, truth):.1f}"] for n, x in layouts.items()),
    )


@app.command()
def long(speech: Path, methods: list[str]) -> None:
    """The whole command on four recordings of ten minutes, as 48 kHz stereo WAV."""
    recordings, mics, *_ = meeting(
        Corpus.for_testing(speech), np.random.default_rng(0), 0.3, 4, 40, 5
    )
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{number}.wav" for number in range(len(recordings))]
        for file, samples in zip(files, recordings, strict=True):
            wave = resample_poly(0.5 * samples / np.abs(samples).max(), 3, 1)
            soundfile.write(file, np.stack([wave, wave], axis=1), 3 * RATE)
        rows = []
        for method in methods:
            output, seconds, megabytes = run_command(
                "devices", *files, "--method", method, "--json"
            )
            found = json.loads(output)
            error = 100 * _rms(np.array(found["positions_m"]), mics)
            rows.append(
                [
                    method,
                    f"{seconds:.0f}",
                    f"{seconds / 600:.3f}",
                    f"{megabytes:.0f}",
                    f"{error:.1f}",
                    "yes" if found["warnings"] else "no",
                ]
            )
    print_table(["method", "seconds", "share of real time", "peak MB", "RMS (cm)", "warned"], rows)


if __name__ == "__main__":
    app()
