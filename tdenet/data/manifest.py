"""An index of a folder of audio, made once and cached.

It is held in a few flat arrays. A Python object for each file would be copied, page by page, into
every loader worker that touched it.
"""

import enum
import hashlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tdenet.data.layouts import list_entries
from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader
from tdenet.io.cache import cache_lock, cache_path, file_stamp, read_cache, write_cache
from tdenet.io.progress import track

log = logging.getLogger(__name__)

MIN_DURATION_S = 0.25  # A shorter file would be mostly padding in a scene of a second.
_CACHE_VERSION = 2
_MIN_GROUPS = 4  # Holding out one of fewer would cost a third of the audio or more.
_PROBE_S = 0.25  # Enough to catch a file that is only a header, at the cost of one block.
_SILENCE = 1e-6  # Well below one step of 16-bit audio, and above the rounding of float32.
_SAVE_EVERY_S = 20  # The most work that a kill can lose. Each save writes 32 bytes a file.
_FILES_A_TASK = 64  # Enough to outweigh sending them to a worker, and soon done after a stop.
_MAX_WORKERS = 32  # To spare a shared file server.


class Fault(enum.IntEnum):
    NONE = 0
    BROKEN = 1
    SILENT = 2
    SHORT = 3
    DUAL_MONO = 4


_Facts = tuple[float, int, Fault]
"""A file's duration in seconds, its channels and its fault."""


@dataclass(frozen=True)
class Manifest:
    """A row for each file: its path as bytes, a hash of its group, and what it holds."""

    paths: np.ndarray
    groups: np.ndarray
    is_test: np.ndarray
    durations: np.ndarray
    channels: np.ndarray

    def __len__(self) -> int:
        return len(self.paths)

    def path(self, row: int) -> Path:
        return Path(os.fsdecode(self.paths[row]))

    def select(self, rows: np.ndarray) -> "Manifest":
        return Manifest(*(column[rows] for column in vars(self).values()))

    def part(self, *, test: bool) -> "Manifest":
        """The corpus's own test or training files; or all, if it has none of that kind."""
        chosen = self.is_test == test
        return self.select(chosen) if chosen.any() else self

    def split(self, share: float) -> tuple["Manifest", "Manifest"]:
        """Hold out about `share` of the groups, or of the files if there are too few groups.

        The split depends on names alone. A lone file serves both sides.
        """
        keys = self.groups
        if len(np.unique(keys)) < min(_MIN_GROUPS, 1 / share):
            keys = (
                np.array([name_hash(self.path(row).name) for row in range(len(self))]) ^ self.groups
            )
        ranked = np.unique(keys)
        held = keys <= ranked[max(round(len(ranked) * share), 1) - 1]
        return self.select(held if held.all() else ~held), self.select(held)

    @staticmethod
    def join(parts: Sequence["Manifest"]) -> "Manifest":
        return Manifest(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def index(
    root: StrPath,
    *,
    downmix: bool = False,
    min_duration: float = MIN_DURATION_S,
    reader: str | None = None,
) -> Manifest:
    """List the usable files below `root`, and count the others in a warning.

    Only new and changed files are opened. Dual-mono files are usable only with `downmix`.
    """
    paths, entries = zip(*list_entries(Path(root).absolute(), reader), strict=True)
    durations, channels, faults = _probe_all(Path(root).resolve(), paths).T
    faults[(faults != Fault.BROKEN) & (durations < min_duration)] = Fault.SHORT
    usable = (faults == Fault.NONE) | ((faults == Fault.DUAL_MONO) & downmix)
    if not usable.all():
        counts = Counter(Fault(int(fault)) for fault in faults[~usable])
        summary = ", ".join(f"{n} {f.name.lower().replace('_', '-')}" for f, n in counts.items())
        summary += f"; the first is {paths[int(usable.argmin())]}"
        if not usable.any():
            raise TdenetError(f"{root}: no file is usable: {summary}")
        log.warning("%s: skipped %d of %d files: %s", root, counts.total(), len(paths), summary)
    return Manifest(
        np.array([os.fsencode(path) for path in paths]),
        np.array([name_hash(entry.group) for entry in entries]),
        np.array([entry.is_test for entry in entries]),
        durations,
        channels.astype(np.int16),
    ).select(usable)


def _probe_all(root: Path, paths: Sequence[Path]) -> np.ndarray:
    """`(files, 3)`: the duration, the channels and the fault of each file.

    Of several processes that index one folder, the first does the work and the others read it.
    """
    stamps = np.array([name_hash(file_stamp(path)) for path in track(paths, "Listing")])
    cache = cache_path("manifest", _CACHE_VERSION, str(root))

    def status() -> str:
        saved = len((read_cache(cache) or {}).get("stamps", ()))
        return f"{saved:,} of {len(paths):,}, by another process"

    with cache_lock(cache, "Indexing", status):
        facts, missing = np.zeros((len(paths), 3)), np.ones(len(paths), bool)
        if known := read_cache(cache):
            _, rows, known_rows = np.intersect1d(stamps, known["stamps"], return_indices=True)
            facts[rows] = known["facts"][known_rows]
            missing[rows] = facts[rows, 2] == Fault.BROKEN  # The cause may have been a passing one.
        if not missing.any():
            return facts

        def save() -> None:
            write_cache(cache, {"stamps": stamps[~missing], "facts": facts[~missing]})

        wanted, saved_at = np.flatnonzero(missing).tolist(), time.monotonic()
        try:
            with _probing([paths[row] for row in wanted]) as found:
                for row, fact in zip(wanted, track(found, "Indexing", len(wanted)), strict=True):
                    facts[row], missing[row] = fact, False
                    if time.monotonic() - saved_at > _SAVE_EVERY_S:
                        save()
                        saved_at = time.monotonic()
        finally:
            save()
    return facts


@contextmanager
def _probing(paths: Sequence[Path]) -> Iterator[Iterator[_Facts]]:
    """`_probe` of each path, in order, on all the cores that this process may use."""
    # Other systems cannot fork safely, and spawning would run the user's script again.
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    cores = len(os.sched_getaffinity(0)) if can_fork else 1
    if (workers := min(cores, len(paths) // _FILES_A_TASK, _MAX_WORKERS)) < 2:
        yield map(_probe, paths)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _follow_parent)
    try:
        yield pool.map(_probe, paths, chunksize=_FILES_A_TASK)
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave signals to the parent, which saves the work, and end with it even if it is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _probe(path: Path) -> _Facts:
    """Reads only as far as it takes to hear sound, and a difference between the channels."""
    try:
        with AudioReader(path) as reader:
            samples, is_heard, is_varied = 0, False, reader.channels == 1
            for block in reader.blocks():
                samples += block.shape[1]
                rows = np.ascontiguousarray(block)  # Interleaved rows reduce many times slower.
                is_heard = is_heard or bool(np.ptp(rows, axis=1).max() > _SILENCE)
                is_varied = is_varied or bool(np.abs(rows[1:] - rows[0]).max() > _SILENCE)
                if is_heard and is_varied and reader.duration and samples > _PROBE_S * reader.rate:
                    return reader.duration, reader.channels, Fault.NONE
    except AudioError:
        return 0, 0, Fault.BROKEN
    fault = Fault.SILENT if not is_heard else Fault.NONE if is_varied else Fault.DUAL_MONO
    return samples / reader.rate, reader.channels, fault


def name_hash(text: str) -> int:
    """What stands for a name in a manifest."""
    return int.from_bytes(hashlib.blake2b(os.fsencode(text), digest_size=7).digest())
