"""Signals that ask a run to stop. A handler only notes one; the run acts on it where that is safe.

This imports no torch, so that the command can hold signals back while it imports the rest.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from subprocess import Popen
from typing import Literal

WarningSignal = Literal["USR1", "USR2", "HUP", "INT", "QUIT", "URG", "XCPU", "ALRM"]
WARNING_SIGNALS: tuple[WarningSignal, ...] = ("USR1", "USR2")
"""Those that job scripts usually ask SLURM to send before the time limit."""


class Stopped(BaseException):
    """Unwinds a run that a signal has asked to stop."""


class StopRequest:
    """`number` is that of the first signal that came, or 0."""

    def __init__(self, signals: set[signal.Signals]) -> None:
        self.signals, self.number = signals, 0
        self.children: list[Popen[bytes]] = []
        """The ranks that this process started and that stop with it. It should outlast them."""

    def note(self, number: int, frame: object = None) -> None:
        self.number = self.number or number

    def check(self) -> None:
        """Raise `Stopped` if a signal has come."""
        if self.number:
            raise Stopped


def stop_signals(warnings: Iterable[str] = WARNING_SIGNALS) -> set[signal.Signals]:
    """SIGTERM, and those of the `warnings` that this system has."""
    names = [f"SIG{name}" for name in ("TERM", *warnings)]
    return {signal.Signals[name] for name in names if name in signal.Signals.__members__}


@contextmanager
def catch_signals(signals: set[signal.Signals]) -> Iterator[StopRequest]:
    """Note `signals` during the block, also those that were held back before it."""
    request = StopRequest(signals)
    if threading.current_thread() is not threading.main_thread():  # Only that one gets signals.
        yield request
        return
    handlers = {number: signal.signal(number, request.note) for number in signals}
    try:
        with _masked(signals, is_held=False):
            yield request
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def hold_signals(signals: set[signal.Signals]) -> Iterator[None]:
    """Keep `signals` waiting during the block. A process started in it begins with them held."""
    with _masked(signals, is_held=True):
        yield


@contextmanager
def _masked(signals: set[signal.Signals], is_held: bool) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK if is_held else signal.SIG_UNBLOCK, signals)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def obey_parent_only(signals: set[signal.Signals], worker: int) -> None:
    """Make a loader worker, started with `signals` held, outlive those sent to the whole job.

    Its rank needs it to finish the step. SIGTERM from that rank still ends it, as PyTorch expects.
    """
    if not hasattr(signal, "sigwaitinfo"):  # Only Linux tells who sent a signal.
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)
        return

    def wait() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
