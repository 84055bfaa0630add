"""What tracking costs beside `direction`, how late a live frame is, and how memory grows."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import torch
import typer

import tdenet
from benchmarks.common import print_table, race, run_command
from tdenet.activity import RATE
from tdenet.data.corpus import Corpus
from tdenet.evaluation.tracks.scenes import KINDS, SECONDS, simulate_meeting
from tdenet.io.audio import write_blocks
from tdenet.io.geometry import read_positions

_MICS = "respeaker-usb"
_LIVE_BLOCK = 160  # 10 ms, as a sound card gives them.


def main(speech: Path, rounds: int = 5, minutes: int = 30) -> None:
    torch.set_num_threads(1)
    corpus, rng = Corpus.for_testing(speech), np.random.default_rng(0)
    audio, _ = simulate_meeting(KINDS["three"], corpus, read_positions(_MICS), 0.5, rng)
    audio /= 2 * np.abs(audio).max()
    _print_costs(audio, rounds)

    late = _lateness(audio)
    print_table(
        ["live from a pipe", "median (s)", "99th percentile (s)"],
        [["a frame's moment to its line", *(f"{s:.3f}" for s in np.percentile(late, [50, 99]))]],
    )

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for length in (minutes // 10, minutes):
            path = Path(folder) / f"{length}.wav"
            write_blocks(path, [audio] * (60 * length // SECONDS), RATE, len(audio))
            _, _, megabytes = run_command("track", path, "--mics", _MICS, "--csv")
            rows.append([length, f"{megabytes:.0f}"])
    print_table(["recording (minutes)", "peak MB"], rows)


def _print_costs(audio: np.ndarray, rounds: int) -> None:
    methods = {name: tdenet.load_estimator(name) for name in ("tracknet", "pairnet", "gcc-phat")}

    def live() -> None:
        stream = tdenet.TrackStream(RATE, mics=_MICS, method=methods["tracknet"])
        for block in np.split(audio, audio.shape[1] // _LIVE_BLOCK, axis=1):
            stream.push(block)

    def track(name: str) -> None:
        tdenet.track_sources(audio, RATE, mics=_MICS, method=methods[name])

    runners = {
        "`direction --window 0.25 --hop 0.064 --sources 3`": lambda: tdenet.estimate_direction(
            audio, RATE, mics=_MICS, method=methods["pairnet"], window=0.25, hop=0.064, sources=3
        ),
        "`track`": lambda: track("tracknet"),
        "`track`, in blocks of 10 ms": live,
        "`track --method gcc-phat`": lambda: track("gcc-phat"),
    }
    seconds = race(runners, rounds, time.process_time)
    baseline = next(iter(seconds.values()))
    print_table(
        ["four microphones, one thread", "CPU seconds a second", "share of `direction`"],
        (
            [name, f"{cost / SECONDS:.3f}", f"1/{baseline / cost:.1f}"]
            for name, cost in seconds.items()
        ),
    )


def _lateness(audio: np.ndarray) -> list[float]:
    """For each frame, by the wall clock. A second of sound first waits for the command to start."""
    command = [sys.executable, "-m", "tdenet", "track", "-", "--mics", _MICS, "--json-frames"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, "--raw", f"f32le:{RATE}:4"], bufsize=0, **pipes) as process:
        process.stdin.write(audio[:, :RATE].T.tobytes())
        process.stdout.readline()
        time.sleep(1)
        began = time.monotonic()

        def play() -> None:
            for end in range(_LIVE_BLOCK, audio.shape[1], _LIVE_BLOCK):
                time.sleep(max(began + end / RATE - time.monotonic(), 0))
                process.stdin.write(audio[:, end - _LIVE_BLOCK : end].T.tobytes())
            process.stdin.close()

        threading.Thread(target=play).start()
        arrivals = [(time.monotonic() - began, json.loads(line)) for line in process.stdout]
    moments = [(arrival, frame["time_s"] - 1) for arrival, frame in arrivals]
    return [arrival - moment for arrival, moment in moments if moment > 0]


if __name__ == "__main__":
    typer.run(main)
