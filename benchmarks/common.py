"""Timing and tables."""

import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence


def race(
    runners: Mapping[str, Callable[[], object]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """The median seconds of each runner. They take turns, so a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, run in runners.items():
            start = clock()
            run()
            times[name].append(clock() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def with_interval(figure: Sequence[float], digits: int = 2) -> str:
    """A value, and in brackets the ends of its interval."""
    value, low, high = (f"{number:.{digits}f}" for number in figure)
    return f"{value} ({low}–{high})"


def run_command(*arguments: object) -> tuple[str, float, float]:
    """Run `tdenet` on Linux; return what it prints, its seconds and its peak megabytes."""
    # The kernel's own count would include the memory of this process, from before the fork.
    script = (
        "import atexit, sys; from tdenet.cli import main;"
        "atexit.register(lambda: sys.stderr.write(open('/proc/self/status').read())); main()"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return (
        done.stdout,
        time.perf_counter() - start,
        int(re.findall(r"VmHWM:\s*(\d+)", done.stderr)[0]) / 1024,
    )
