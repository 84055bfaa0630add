"""`tdenet sync` on real music and speech in measured rooms, beside other tools."""

import itertools
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import typer
from scipy.signal import fftconvolve, resample_poly

from benchmarks import sync_peers
from benchmarks.common import print_table
from tdenet import synchronize
from tdenet.data import RATE
from tdenet.evaluation.datasets.clips import read_pair
from tdenet.evaluation.experiments.acoustics import add_noise
from tdenet.io.audio import AudioReader, find_audio
from tdenet.pipeline.recording import open_recording
from tdenet.tasks.sync.direct import TOLERANCE_S

_REFERENCE_S, _EXCERPT_S, _SNR_DB = 60, 12, 10
_CONDITIONS = list(itertools.product(("speech", "music"), ("dry", "in the room")))
_ROUGH_S = 0.05  # Within this a tool has found the place, whatever its resolution.
_DIRECT_TAPS = 16, 24  # The direct sound reaches an ear this far before and after the first peak.
app = typer.Typer()


class Case(NamedTuple):
    reference: np.ndarray
    other: np.ndarray
    offset: float


class Material:
    """Speech, music and rooms. Each subfolder of `rooms` holds the responses of one room."""

    def __init__(self, speech: Path, music: Path, rooms: Path) -> None:
        self._files = {
            "speech": find_audio(speech),
            "music": [file for file in find_audio(music) if _duration(file) >= _REFERENCE_S],
        }
        by_room = itertools.groupby(find_audio(rooms), lambda file: file.parent)
        self._rooms = [list(files) for _, files in by_room]

    def sound(
        self, kind: str, seconds: int, rng: np.random.Generator, half: int = -1
    ) -> np.ndarray:
        """From a random place, and on into other files. Halves 0 and 1 have no file in common."""
        files = self._files[kind] if half < 0 else self._files[kind][half::2]
        parts, missing = [], seconds * RATE
        for number in rng.permutation(len(files)):
            start = rng.uniform(0, max(_duration(files[number]) - seconds, 0))
            with open_recording(files[number], start=start, end=start + seconds + 1) as recording:
                parts.append(recording.read_mono(RATE, missing / RATE).numpy())
            if not (missing := missing - len(parts[-1])):
                break
        return np.concatenate(parts)

    def heard(self, sound: np.ndarray, room: int, rng: np.random.Generator) -> np.ndarray:
        """At a random ear and angle, in noise. The direct sound keeps the time of `sound`."""
        response = read_pair(rng.choice(self._rooms[room % len(self._rooms)]))
        envelope = np.abs(response).max(0)
        first = max(int(np.argmax(envelope >= envelope.max() / 2)) - _DIRECT_TAPS[0], 0)
        taps = response[rng.integers(2)]
        direct = first + int(np.abs(taps[first : first + sum(_DIRECT_TAPS)]).argmax())
        return add_noise(fftconvolve(sound, taps)[direct : direct + len(sound)], _SNR_DB, rng)

    def excerpts(self, kind: str, reference: str, count: int) -> Iterator[Case]:
        for number in range(count):
            rng = np.random.default_rng([number, reference == "dry"])
            sound = self.sound(kind, _REFERENCE_S, rng)
            start = rng.integers(RATE, (_REFERENCE_S - _EXCERPT_S) * RATE)
            # The second before it rings on into the excerpt.
            excerpt = self.heard(sound[start - RATE : start + _EXCERPT_S * RATE], number, rng)
            whole = sound if reference == "dry" else self.heard(sound, number, rng)
            yield Case(whole, excerpt[RATE:], start / RATE)


def _duration(file: Path) -> float:
    with AudioReader(file) as reader:
        return reader.duration or 0.0


def _percent(flags: np.ndarray) -> str:
    return f"{100 * np.mean(flags):.1f} %"


@app.command()
def accuracy(speech: Path, music: Path, rooms: Path, cases: int = 100) -> None:
    """Excerpts of 12 s, sought in a minute. An error is silent if nothing warns of it."""
    material, rows = Material(speech, music, rooms), []
    for kind, reference in _CONDITIONS:
        figures = []
        for case in material.excerpts(kind, reference, cases):
            result = synchronize([case.reference, case.other], RATE)
            error, confidence = abs(result.offsets[1] - case.offset), result.confidences[1]
            is_right = error < TOLERANCE_S
            others = np.abs(np.array(result.alternatives[1]) - case.offset)
            is_silent = not is_right and not result.warnings and confidence > 0.5
            is_listed = is_right or (others < _ROUGH_S).any()
            flags = is_right, is_listed, is_silent, len(others) > 0, len(result.jumps[1]) > 0
            figures.append([*flags, np.nan_to_num(confidence)])
        rows.append([kind, reference, *map(_percent, np.transpose(figures))])
    header = ["within 2 ms", "or an alternative", "silent errors", "said to repeat", "false jumps"]
    print_table(["sound", "reference", *header, "mean confidence"], rows)


@app.command()
def unrelated(speech: Path, music: Path, rooms: Path, cases: int = 50) -> None:
    """12 s against a minute of other speakers or tracks: both dry, or both in one room."""
    material, rows = Material(speech, music, rooms), []
    for kind, place in _CONDITIONS:
        answered = 0
        for number in range(cases):
            rng = np.random.default_rng([number, place == "dry"])
            lengths = _REFERENCE_S, _EXCERPT_S
            pair = [material.sound(kind, length, rng, half) for half, length in enumerate(lengths)]
            pair = pair if place == "dry" else [material.heard(x, number, rng) for x in pair]
            answered += np.isfinite(synchronize(pair, RATE).offsets[1])
        rows.append([kind, place, cases, answered])
    print_table(["sound", "both", "pairs", "given an offset"], rows)


@app.command()
def peers(speech: Path, music: Path, rooms: Path, environment: Path, cases: int = 10) -> None:
    """ENVIRONMENT is a venv with audalign and audio-offset-finder, and an ffmpeg in its bin."""
    material = Material(speech, music, rooms)
    with tempfile.TemporaryDirectory() as folder:
        files, truth = [], []
        for case in itertools.chain(*(material.excerpts(*c, cases) for c in _CONDITIONS)):
            truth.append(case.offset)
            for samples in case[:2]:
                files.append(f"{folder}/{len(files)}.wav")
                soundfile.write(files[-1], 0.9 * samples / np.abs(samples).max(), RATE)
        answers = {
            "tdenet sync": [_timed(pair) for pair in zip(files[::2], files[1::2], strict=True)]
        }
        answers |= {tool: _run_peer(environment, tool, files) for tool in sync_peers.TOOLS}
    rows, own_seconds = [], np.median([seconds for _, seconds in answers["tdenet sync"]])
    for tool, found in answers.items():
        offsets, seconds = np.array(found, float).T
        errors, median = np.abs(offsets - truth), np.median(seconds)
        shares = _percent(errors < TOLERANCE_S), _percent(errors < _ROUGH_S)
        rows.append([tool, *shares, f"{median:.2f}", f"{median / own_seconds:.1f}"])
    print_table(["tool", "within 2 ms", "within 50 ms", "CPU s a pair", "over tdenet's"], rows)


def _timed(files: tuple[str, str]) -> list[float]:
    start = time.process_time()
    return [synchronize(files).offsets[1], time.process_time() - start]


def _run_peer(environment: Path, tool: str, files: list[str]) -> list[list[float]]:
    programs = environment / "bin"
    printed = subprocess.run(
        [programs / "python", "-P", sync_peers.__file__, tool, *files],
        env=os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=True,
    )
    return [json.loads(line) for line in printed.stdout.splitlines()]


@app.command()
def clocks(speech: Path, music: Path, rooms: Path, cases: int = 10) -> None:
    """Two recordings of 100 s in one room. One drifts by up to 2,000 ppm, and has three jumps."""
    material, rows = Material(speech, music, rooms), []
    for kind in ("speech", "music"):
        drift_errors, misses, extra = [], [], 0
        for number in range(cases):
            rng = np.random.default_rng(number)
            sound, drift = material.sound(kind, 100, rng), rng.uniform(-2e-3, 2e-3)
            sizes = rng.permutation([0.005, *np.exp(rng.uniform(np.log(0.005), np.log(3), 2))])
            starts = rng.uniform([20, 45, 70], [30, 55, 80])
            jumps = np.stack([starts, sizes * rng.choice([-1, 1], 3)])
            first, second = (material.heard(sound, number, rng) for _ in range(2))
            result = synchronize([first, _with_clock(second, drift, jumps.T)], RATE)
            drift_errors.append(1e6 * abs(result.drifts[1] - drift))
            found = np.reshape(result.jumps[1], (-1, 2))
            for jump in jumps.T:
                near = [miss for miss in np.abs(found - jump) if miss[0] < 5]
                misses.append(near[0] if near else [np.nan, np.nan])
            extra += len(found) - np.isfinite(misses[-3:]).all(1).sum()
        times, size_errors = np.transpose(misses)
        rows.append(
            [
                kind,
                f"{np.max(drift_errors):.2f}",
                f"{np.sum(size_errors < 1e-3)} of {len(misses)}",
                extra,
                f"{1000 * np.nanmax(size_errors):.2f}",
                f"{np.nanmedian(times):.3f}",
                f"{np.nanmax(times):.2f}",
            ]
        )
    header = ["worst error of the drift (ppm)", "jumps sized within 1 ms", "false jumps"]
    header += [
        "worst error of a size (ms)",
        "median error of a time (s)",
        "worst error of a time (s)",
    ]
    print_table(["sound", *header], rows)


def _with_clock(sound: np.ndarray, drift: float, jumps: np.ndarray) -> np.ndarray:
    """As recorded by a clock with `drift` and `(time, size)` jumps. What is put in is silence."""
    times = np.arange(len(sound)) / RATE
    true_times, is_put_in = times / (1 + drift), np.zeros(len(times), bool)
    for start, size in jumps:
        true_times += size * (times >= start)
        is_put_in |= (times >= start) & (times < start - size)
    fine = resample_poly(sound, 4, 1)
    return np.interp(4 * RATE * true_times, np.arange(len(fine)), fine, right=0) * ~is_put_in


if __name__ == "__main__":
    app()
