"""The direction head against pyroomacoustics, in simulated rooms and on real recordings."""

import functools
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import torch
import typer

from benchmarks.common import print_table, race
from tdenet import estimate_direction, load_estimator
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.experiments.acoustics import add_noise, room_responses
from tdenet.heads import DirectionHead
from tdenet.io.geometry.presets import preset
from tdenet.ops.angles import angles_deg
from tdenet.ops.filters import convolve
from tdenet.tasks.direction.sources import ArrayLocalizer

_LENGTH, _CLIPS, _SIZE = RATE // 4, 3, 512
_PEERS, _BANDS = ("SRP", "MUSIC", "NormMUSIC"), ((300, 3500), (300, 7500))
app = typer.Typer()


def _scenes(
    speech: Corpus, mics: np.ndarray, rooms: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Clips of active speech from 1 to 3 m away in the array's plane, and their azimuths."""
    rng, clips, azimuths = np.random.default_rng(seed), [], []
    while len(clips) < rooms * _CLIPS:
        size, azimuth = rng.uniform([5, 4, 2.6], [9, 8, 3.5]), rng.uniform(-np.pi, np.pi)
        centre = rng.uniform([1, 1, 1], [size[0] - 1, size[1] - 1, 1.7])
        source = centre + rng.uniform(1, 3) * np.array([np.cos(azimuth), np.sin(azimuth), 0])
        if not np.all((source > 0.3) & (source < size - 0.3)):
            continue
        dry, response = (
            speech.excerpt(3 * RATE, rng),
            room_responses(size, 0.5, source, centre + mics),
        )
        wet = convolve(torch.from_numpy(dry), torch.from_numpy(response)).numpy()
        starts = range(RATE // 2, 3 * RATE - _LENGTH, _LENGTH)
        for start in rng.permutation(
            [s for s in starts if dry[0, s : s + _LENGTH].std() > dry.std() / 2]
        )[:_CLIPS]:
            clips.append(add_noise(wet[:, start : start + _LENGTH], 10, rng))
            azimuths.append(np.degrees(azimuth))
    return np.array(clips), np.array(azimuths)


def _peer(doa: pra.doa.DOA, band: tuple[int, int], clip: np.ndarray) -> float:
    spectra = pra.transform.stft.analysis(clip.T, _SIZE, _SIZE // 2, pra.hann(_SIZE))
    doa.locate_sources(spectra.transpose(2, 1, 0), freq_range=list(band))
    return np.degrees(doa.azimuth_recon[0]) if len(doa.azimuth_recon) else 0.0


@app.command()
@torch.no_grad()
def simulated(speech: Path, rooms: int = 70, seed: int = 0) -> None:
    """RT60 0.5 s, SNR 10 dB and 0.25 s, on a grid of 360 azimuths. A peer gets its better band."""
    corpus = Corpus.for_testing(speech)
    for name in ("respeaker-usb", "circle:6:0.1"):
        mics, head = preset(name), DirectionHead(preset(name), elevation_deg=0)
        clips, truth = _scenes(corpus, mics, rooms, seed)

        def errors(found: np.ndarray, truth: np.ndarray = truth) -> np.ndarray:
            return np.abs((found - truth + 180) % 360 - 180)

        results, runners = {}, {}
        for method in ("pairnet", "gcc-phat"):
            localizer = ArrayLocalizer(load_estimator(method), head, RATE)
            found = localizer(torch.from_numpy(clips))
            results[method] = (
                errors(angles_deg(found.vectors[:, 0])[0].numpy()),
                f"{found.confidence.mean():.2f}",
            )
            runners[method] = functools.partial(localizer, torch.from_numpy(clips[:1]))
        for method in _PEERS:
            doa = pra.doa.algorithms[method](
                mics.T[:2], RATE, _SIZE, azimuth=np.radians(np.arange(360))
            )
            tries = {b: errors(np.array([_peer(doa, b, clip) for clip in clips])) for b in _BANDS}
            band = min(tries, key=lambda b, tries=tries: tries[b].mean())
            results[method], runners[method] = (
                (tries[band], ""),
                functools.partial(_peer, doa, band, clips[0]),
            )
        best, times = min(results[method][0].mean() for method in _PEERS), race(runners, 30)
        header = [
            f"{name}, {len(clips)} clips",
            "error (°)",
            "over the best peer",
            "within 10°",
            "confidence",
            "ms a clip",
            "SRP's time over it",
        ]
        print_table(
            header,
            (
                [
                    m,
                    f"{e.mean():.2f}",
                    f"{e.mean() / best:.2f}",
                    f"{(e < 10).mean():.2f}",
                    c,
                    f"{1000 * times[m]:.1f}",
                    f"{times['SRP'] / times[m]:.1f}",
                ]
                for m, (e, c) in results.items()
            ),
        )


@app.command()
def measured(folder: Path, azimuth_deg: float = 180, elevation_deg: float = 20) -> None:
    """FOLDER holds recordings of one source by a ReSpeaker USB array."""
    rows = []
    for method in ("pairnet", "gcc-phat"):
        sources = [
            estimate_direction(p, mics="respeaker-usb", method=method).sources[0]
            for p in folder.rglob("*.wav")
        ]
        gaps = np.array(
            [(s.azimuth_deg - azimuth_deg, s.elevation_deg - elevation_deg) for s in sources]
        )
        rows.append(
            [
                method,
                len(sources),
                *(f"{gap:.1f}" for gap in np.abs((gaps + 180) % 360 - 180).max(0)),
            ]
        )
    print_table(["method", "files", "worst azimuth error (°)", "worst elevation error (°)"], rows)


if __name__ == "__main__":
    app()
