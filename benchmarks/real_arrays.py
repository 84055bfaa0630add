"""The default methods beside plain SRP-PHAT, on real recordings with known answers."""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import torch
import typer
from scipy.ndimage import maximum_filter1d

from benchmarks.common import print_table
from benchmarks.real_talkers import read_aira
from tdenet.air import SPEED_OF_SOUND, speed_of_sound
from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.arrays import Answer, answer, score_answers
from tdenet.evaluation.datasets.array_labels import ArrayClip, read_array_labels
from tdenet.io.audio import read_audio, write_wav
from tdenet.io.geometry import read_positions
from tdenet.io.tables import read_table
from tdenet.ops.filters import convolve, resample
from tdenet.pipeline.recording import open_recording
from tdenet.tasks.direction.results import DirectionResult, Source
from tdenet.tasks.position import PositionResult

_BANDS = ((300, 3500), (300, 7500))
_CELLS = 100  # Of SRP-PHAT's grid of positions, across the array.
_MIN_MARGIN_M = 1.5  # By which that grid reaches past the microphones.


def _played(clip: ArrayClip, speech: Corpus, scratch: Path, rng: np.random.Generator) -> ArrayClip:
    """A clip of impulse responses, with two seconds of speech played through them."""
    responses, rate = read_audio(clip.files[0])
    dry = resample(torch.from_numpy(speech.excerpt(2 * RATE, rng)), RATE, rate)
    wet = convolve(dry, torch.from_numpy(responses)).numpy()
    write_wav(scratch / clip.files[0].name, 0.9 * wet / np.abs(wet).max(), rate)
    return replace(clip, files=(scratch / clip.files[0].name,))


def _sets(
    folder: Path, respeaker: Path, speech: Corpus, scratch: Path
) -> Iterator[tuple[str, list[ArrayClip], dict]]:
    """The name, the clips and the options of each."""
    files = sorted(respeaker.rglob("*.wav"))
    yield "ReSpeaker", [ArrayClip((f,), "respeaker-usb", ((180, 20),)) for f in files], {}

    for geometry in ("fitted", "stated"):
        clips = read_aira(folder / "triangle-talkers", geometry)
        yield f"AIRA, {geometry} triangle", clips, {"elevation_deg": 0}

    line = folder / "line-responses"
    clips, rng = read_array_labels(line / "labels.csv", line / "mics.csv"), np.random.default_rng(0)
    yield "line of eight", [_played(clip, speech, scratch, rng) for clip in clips], {}

    files = sorted((folder / "clay-head").glob("az*.flac"))
    clips = [ArrayClip((f,), "pair:0.25", ((int(f.stem[2:]),),)) for f in files]
    yield "clay head as a pair", clips, {}
    yield "clay head as KEMAR", [replace(clip, mics=None) for clip in clips], {"hrtf": "kemar"}

    mics, files = folder / "claps/mics-six.csv", sorted((folder / "claps").glob("*.wav"))
    clips = [ArrayClip((f,), mics, ((2.9, 3, 1.24),), has_directions=False) for f in files]
    yield "claps", clips, {"channels": [0, 3, 5, 7, 13, 19]}

    clips = read_array_labels(folder / "beacon/labels.csv", folder / "beacon/mics.csv")
    yield "beacon", [replace(clip, labels=((*clip.labels[0], 0),)) for clip in clips], {}

    forest = folder / "forest"
    clips = [
        ArrayClip(
            tuple(forest / f"{name}.mp3" for name in row["recorders"].split()),
            forest / "mics.csv",
            (tuple(map(row.number, "xyz")),),
            has_directions=False,
            start=row.number("start_s"),
            end=row.number("end_s"),
            band=(row.number("low_hz"), row.number("high_hz")),
        )
        for row in read_table(forest / "calls.csv", [("recorders",)])
    ]
    yield "forest", clips, {"speed": speed_of_sound(15)}


def _read(clip: ArrayClip, options: dict) -> tuple[np.ndarray, float, np.ndarray]:
    with open_recording(list(clip.files), start=clip.start, end=clip.end) as recording:
        audio = torch.cat(list(recording.blocks), dim=1).numpy()
    mics = read_positions(clip.mics, clip.files)
    return audio[options.get("channels", slice(None))], recording.rate, mics


def _srp_direction(clip: ArrayClip, options: dict, band: tuple[int, int]) -> DirectionResult:
    """pyroomacoustics' SRP-PHAT on a grid of 1°, or 2° if the labels have an elevation."""
    audio, rate, mics = _read(clip, options)
    size, has_elevation = 1 << round(np.log2(0.032 * rate)), len(clip.labels[0]) > 1
    grid = {"azimuth": np.radians(np.arange(0, 360, 1 + has_elevation))}
    if has_elevation:
        grid |= {"colatitude": np.radians(np.arange(2, 91, 2)), "dim": 3}
    doa = pra.doa.SRP((mics - mics.mean(0)).T, rate, size, num_src=len(clip.labels), **grid)
    spectra = pra.transform.stft.analysis(audio.T, size, size // 2, pra.hann(size))
    doa.locate_sources(spectra.transpose(2, 1, 0), freq_range=[band[0], min(band[1], rate / 2)])
    azimuths = np.degrees(doa.azimuth_recon)
    elevations = 90 - np.degrees(doa.colatitude_recon) if has_elevation else 0 * azimuths
    return DirectionResult(tuple(map(Source, azimuths, elevations, itertools.repeat(0.0))))


def _srp_position(clip: ArrayClip, options: dict) -> PositionResult:
    """The sum of all pairs' GCC-PHAT, at its best within each cell of a grid around the array."""
    audio, rate, mics = _read(clip, options)
    size, per_metre = 2 * audio.shape[1], rate / options.get("speed", SPEED_OF_SOUND)
    spectra, frequencies = np.fft.rfft(audio, size), np.fft.rfftfreq(size, 1 / rate)
    low, high = clip.band or (0, rate)
    phases = np.exp(1j * np.angle(spectra)) * ((frequencies >= low) & (frequencies <= high))
    cell = np.linalg.norm(np.ptp(mics, axis=0)) / _CELLS
    margin = max(_MIN_MARGIN_M, 0.15 * _CELLS * cell)
    axes = [np.arange(x.min() - margin, x.max() + margin, cell) for x in mics.T]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    arrivals = [np.rint(np.linalg.norm(points - m, axis=1) * per_metre).astype(int) for m in mics]
    response = np.zeros(len(points))
    for a, b in itertools.combinations(range(len(mics)), 2):
        curve = np.fft.irfft(phases[b] * phases[a].conj(), size)
        pooled = maximum_filter1d(curve, round(2 * cell * per_metre) | 1, mode="wrap")
        response += pooled[(arrivals[b] - arrivals[a]) % size]
    return PositionResult(points[response.argmax()], np.zeros((3, 3)), mics)


def _figures(clips: list[ArrayClip], find: Callable[[ArrayClip], Answer]) -> list[float]:
    """The median error, the share within 10° or 1 m, and the share that is sure and wrong."""
    figures = score_answers("", "", clips, find).figures
    return [value for key, value in figures.items() if key.startswith(("median", "within", "sure"))]


def _compare(clips: list[ArrayClip], options: dict) -> list[list[float] | None]:
    """The `_figures` of the default method, of gcc-phat and of SRP-PHAT, where they apply."""
    default = _figures(clips, functools.partial(answer, **options))
    if not clips[0].has_directions:
        return [default, None, _figures(clips, functools.partial(_srp_position, options=options))]
    if "hrtf" in options:
        return [default, None, None]
    gcc = _figures(clips, functools.partial(answer, method="gcc-phat", **options))
    peers = (functools.partial(_srp_direction, options=options, band=band) for band in _BANDS)
    return [default, gcc, min(_figures(clips, peer) for peer in peers)]


def main(folder: Path, respeaker: Path, speech: Path) -> None:
    """FOLDER has a folder for each set, and RESPEAKER recordings of one source at (180°, 20°).

    SRP-PHAT gets its better band.
    """
    errors, shares, methods = [], [], ["default", "gcc-phat", "SRP-PHAT"]
    with tempfile.TemporaryDirectory() as scratch:
        sets = _sets(folder, respeaker, Corpus.for_testing(speech), Path(scratch))
        for name, clips, options in sets:
            found, count = _compare(clips, options), sum(len(clip.labels) for clip in clips)
            unit = "{:.1f}°" if clips[0].has_directions else "{:.2f} m"
            errors.append([name, count, *(unit.format(f[0]) if f else "" for f in found)])
            within = (f"{100 * f[1]:.0f} %" if f else "" for f in found)
            shares.append([name, *within, f"{100 * found[0][2]:.0f} %"])
    print_table(["median error", "sources", *methods], errors)
    print_table(["within 10° or 1 m", *methods, "default: sure and wrong"], shares)


if __name__ == "__main__":
    typer.run(main)
