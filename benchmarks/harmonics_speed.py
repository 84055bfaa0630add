"""`track_harmonics` against real time, on two sources and 8 microphones at 32 kHz."""

import functools
import time

import numpy as np
import typer

from benchmarks.common import print_table, race
from tdenet import track_harmonics
from tdenet.evaluation.experiments.harmonic_scenes import MICS, RATE, Scene


def main() -> None:
    audio = np.tile(Scene(sir_db=0).simulate(np.random.default_rng(0))[0], 5)
    run = functools.partial(track_harmonics, audio, RATE, mics=MICS)
    runners = {
        f"{m}, azimuth": functools.partial(run, method=m, elevation_deg=0)
        for m in ("vss", "vss-paper", "popi", "nls")
    }
    times = race(runners | {"vss, azimuth and elevation": run}, 3, time.process_time)
    print_table(
        ["search", "times real time"],
        ([n, f"{audio.shape[1] / RATE / t:.1f}"] for n, t in times.items()),
    )


if __name__ == "__main__":
    typer.run(main)
