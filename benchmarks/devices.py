"""Devices that locate themselves: accuracy in simulation and on real arrivals, time and memory."""

import json
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
import typer
from scipy.io import loadmat
from scipy.signal import resample_poly

from benchmarks.common import print_table, run_command
from tdenet import locate_devices
from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.acoustics import add_noise, simulate_free_field, simulate_room
from tdenet.heads.layout import fit_layout, layout_from_extremes
from tdenet.ops import procrustes

_ROOM, _TURN = (10.0, 8.0, 3.0), 3 * RATE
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
def simulated(speech: Path, scenes: int = 8, seed: int = 0) -> None:
    """Five devices, and 20 talkers in turn for 3 s each."""
    corpus, rows = Corpus.for_testing(speech), []
    for rt60 in (0, 0.4):
        errors: dict[str, list[list[float]]] = {"gcc-phat": [], "pairnet": []}
        for scene in range(scenes):
            recordings, mics, offsets, drifts = meeting(
                corpus, np.random.default_rng([seed, scene]), rt60
            )
            for method, found in errors.items():
                result = locate_devices(recordings, RATE, method=method)
                clocks = (
                    1e3 * np.abs(result.offsets - offsets).max(),
                    1e6 * np.abs(result.drifts - drifts).max(),
                )
                found.append([100 * _rms(result.positions, mics), *clocks])
        for method, found in errors.items():
            (position, offset, drift), worst = np.median(found, axis=0), np.max(found, axis=0)[0]
            rows.append(
                [rt60, method, f"{position:.1f}", f"{worst:.1f}", f"{offset:.2f}", f"{drift:.1f}"]
            )
    print_table(
        ["RT60 (s)", "method", "RMS (cm)", "worst scene", "offset (ms)", "drift (ppm)"], rows
    )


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
            error = 100 * _rms(np.array(json.loads(output)["positions_m"]), mics)
            rows.append(
                [
                    method,
                    f"{seconds:.0f}",
                    f"{seconds / 600:.3f}",
                    f"{megabytes:.0f}",
                    f"{error:.1f}",
                ]
            )
    print_table(["method", "seconds", "of ten minutes", "peak MB", "RMS (cm)"], rows)


if __name__ == "__main__":
    app()
