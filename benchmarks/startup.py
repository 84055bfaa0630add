"""The processor time of one short command, over that of `import torch`."""

import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import typer

from benchmarks.common import print_table, race

RATE = 16_000
BASELINE = "import torch"


def children_seconds() -> float:
    """The user and system time of all child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def python(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def main(seconds: float = 1.0, rounds: int = 9) -> None:
    """Run each command in a new process, taking turns, on stereo noise of this length."""
    noise = np.random.default_rng(0).normal(0, 0.1, round(seconds * RATE) + 5)
    with tempfile.TemporaryDirectory() as folder:
        pair = Path(folder, "pair.wav")
        soundfile.write(pair, np.stack([noise[5:], noise[:-5]], axis=1), RATE)
        runners = {
            BASELINE: functools.partial(python, "-c", BASELINE),
            "tdenet delay": functools.partial(python, "-m", "tdenet", "delay", pair),
            "tdenet --help": functools.partial(python, "-m", "tdenet", "--help"),
        }
        medians = race(runners, rounds, clock=children_seconds)
    rows = (
        (f"`{name}`", f"{median:.2f}", f"{median / medians[BASELINE]:.2f}")
        for name, median in medians.items()
    )
    print_table(["command", "processor time (s)", f"over `{BASELINE}`"], rows)


if __name__ == "__main__":
    typer.run(main)
