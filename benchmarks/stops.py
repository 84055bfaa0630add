"""Signals runs of two processes at varied moments, resumes them, and compares them with an
unbroken run. Linux only. The ranks are forked from this process and given SLURM's variables."""

import itertools
import multiprocessing
import os
import random
import signal
import socket
import tempfile
import time
from collections import defaultdict
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import typer

from benchmarks.common import print_table
from tdenet import load_estimator
from tdenet.cli import main as tdenet
from tdenet.data.synthetic import voice
from tdenet.io.audio import write_wav
from tdenet.training import calibration, run
from tdenet.training.recipe_module import RecipeModule

_OVERRIDES = [
    "data={rooms: {count: 12}, batch_size: 8, clip_lengths: {1152: 1}}",
    "trainer={max_steps: 8, validate_every: 4, validation_batches: 2, calibration_batches: 6}",
    "trainer={devices: 2, accumulate: 2, workers: 1, accelerator: cpu, precision: 32-true}",
]
# The function in which the signal is sent, and the calls of it that may be chosen.
_MOMENTS = {
    "a step": (RecipeModule, "training_step", (0, 1, 2, 3, 4, 8, 9, 10)),
    "validation": (RecipeModule, "validation_step", (0, 1, 1, 2)),
    "set-up": (run, "open_corpora", (0,)),
    "calibration": (calibration, "_outcome", (0,)),
    "saving": (RecipeModule, "on_save_checkpoint", (0,)),
}
_HUNG_S = 120
_FORK = multiprocessing.get_context("fork")


class Stop(NamedTuple):
    """A signal for some `ranks` and their loader workers, `delay` seconds into a `call`."""

    moment: str
    call: int
    delay: float
    ranks: tuple[int, ...]
    number: signal.Signals


def stops(count: int) -> list[Stop]:
    rng, chosen = random.Random(0), []
    targets = itertools.cycle([(1,), (0, 1), (0,)])
    for trial, moment, ranks in zip(range(count), itertools.cycle(_MOMENTS), targets):
        number = signal.SIGUSR1 if trial % 4 == 2 else signal.SIGTERM
        ranks = (0,) if moment == "calibration" else ranks  # The other has ended by then.
        call = rng.choice(_MOMENTS[moment][2])
        chosen.append(Stop(moment, call, rng.uniform(0, 0.02), ranks, number))
    return chosen


def run_rank(rank: int, port: int, audio: Path, out: Path, stop: Stop | None, now: Event) -> None:
    os.setpgid(0, 0)  # Its loader workers join this group, and so get its signals.
    job = {"SLURM_NTASKS": 2, "SLURM_NNODES": 1, "SLURM_NODEID": 0, "SLURM_STEP_ID": 0}
    task = {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "MASTER_PORT": port}
    os.environ |= {name: str(value) for name, value in (job | task).items()}
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    with out.with_suffix(".log").open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    if stop and rank == stop.ranks[0]:
        announce(stop, now)
    tdenet(["train", "demo", "--data", str(audio), "--out", str(out), *_OVERRIDES])


def announce(stop: Stop, now: Event) -> None:
    """Set `now` when this rank reaches the moment of `stop`."""
    owner, name, _ = _MOMENTS[stop.moment]
    original, calls = getattr(owner, name), itertools.count()

    def announced(*arguments: object, **options: object) -> object:
        if next(calls) == stop.call:
            now.set()
        return original(*arguments, **options)

    setattr(owner, name, announced)


def run_job(audio: Path, out: Path, stop: Stop | None = None) -> list[int | None]:
    """The exit status of each rank; None for one that hung."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    now, deadline = _FORK.Event(), time.monotonic() + _HUNG_S
    ranks = [_FORK.Process(target=run_rank, args=(n, port, audio, out, stop, now)) for n in (0, 1)]
    for rank in ranks:
        rank.start()
    if stop and now.wait(_HUNG_S):
        time.sleep(stop.delay)
        for number in stop.ranks:
            os.killpg(ranks[number].pid, stop.number)
    for rank in ranks:
        rank.join(max(deadline - time.monotonic(), 0))
    statuses = [rank.exitcode for rank in ranks]
    for rank in ranks:
        rank.kill()
    return statuses


def is_same(first: Path, second: Path) -> bool:
    """Whether two runs have the same last weights, best weights and calibration, to the bit."""
    for name in ("last.ckpt", "model.safetensors"):
        one, other = (load_estimator(out / name).state_dict() for out in (first, second))
        if not all(torch.equal(one[key], other[key]) for key in one):
            return False
    return True


def try_stop(stop: Stop, audio: Path, out: Path, unbroken: Path) -> tuple[bool, bool]:
    """Whether all ranks stopped with the signal's status, and whether the run resumed exactly."""
    statuses = run_job(audio, out, stop)
    has_stopped = statuses == [
        128 + stop.number,
        (128 + stop.number) * (stop.moment != "calibration"),
    ]
    if stop.moment == "a step":  # It must have saved the step that it was in, or a later one.
        saved = out / "last.ckpt"
        has_stopped &= saved.exists() and torch.load(saved)["global_step"] > stop.call // 2
    is_exact = run_job(audio, out) == [0, 0] and is_same(out, unbroken)
    if not (has_stopped and is_exact):
        print(stop, statuses, out.with_suffix(".log").read_text(), sep="\n")
    return has_stopped, is_exact


def main(trials: int = 20) -> None:
    torch.set_num_threads(1)
    torch.optim.AdamW([torch.zeros(1)])  # Its first use imports for seconds; forks inherit that.
    results = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        work, rng = Path(scratch), np.random.default_rng(0)
        os.environ.setdefault("TDENET_CACHE", scratch)
        audio, unbroken = work / "audio", work / "unbroken"
        for number in range(8):
            write_wav(audio / f"{number}.wav", voice(48_000, rng)[None], 16_000)
        if run_job(audio, unbroken) != [0, 0]:
            raise RuntimeError(unbroken.with_suffix(".log").read_text())
        for trial, stop in enumerate(stops(trials)):
            results[stop.moment].append(try_stop(stop, audio, work / str(trial), unbroken))
    rows = ([moment, len(each), *np.sum(each, axis=0)] for moment, each in results.items())
    print_table(["signal during", "runs", "stopped cleanly", "resumed exactly"], rows)
    if not all(np.all(each) for each in results.values()):
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
