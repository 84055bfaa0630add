"""Progress on standard error: a passing bar on a terminal, and now and then a line in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_T = TypeVar("_T")

# Often enough to tell a slow job from a stuck one; a day's log then has under 3,000 lines.
LINE_EVERY_S = 30.0

_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def interruptible(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` at each report of progress in the block, so that it can end a job by raising."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def is_rank_zero() -> bool:
    """Whether this is the first or only process of its job, going by the launcher's variables."""
    if "RANK" in os.environ:  # torchrun's, which also holds inside a SLURM task.
        return os.environ["RANK"] == "0"
    names = ("SLURM_PROCID", "NODE_RANK", "LOCAL_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)


class ProgressMeter:
    """Shows how far a job is, and the time left. Of a job's processes, only rank 0 shows it.

    `done` is the share of the job, from 0 to 1, that an earlier process did.
    """

    def __init__(self, title: str, done: float = 0.0) -> None:
        self._title, self._done_before = title, done
        self._began = self._last_line = time.monotonic()
        console, is_shown = Console(stderr=True), is_rank_zero()
        self._prints_lines = is_shown and not console.is_terminal
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=not (is_shown and console.is_terminal),
        )
        self._task = self._bar.add_task(title, total=1, status="")

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Take the bar away."""
        if not self._bar.disable:
            self._bar.stop()

    def update(self, status: str, done: float = 0.0) -> None:
        """Show `status`. `done` is the share of the whole job, from 0 to 1, if that is known."""
        _check.get()()
        now = time.monotonic()
        if done > self._done_before:
            seconds_left = (now - self._began) * (1 - done) / (done - self._done_before)
            status += f", {timedelta(seconds=round(seconds_left))} left"
        self._bar.update(self._task, completed=done, status=status)
        if self._prints_lines and now - self._last_line >= LINE_EVERY_S:
            self._last_line = now
            print(f"{self._title}: {status}", file=sys.stderr, flush=True)


def track(items: Iterable[_T], title: str, total: int | None = None) -> Iterable[_T]:
    """Yield `items`, and show how many are done."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    with ProgressMeter(title) as meter:
        for count, item in enumerate(items, 1):
            yield item
            if total:
                meter.update(f"{count:,} of {total:,}", min(count / total, 1))
            else:
                meter.update(f"{count:,}")
