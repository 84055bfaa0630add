"""A recording and its features, kept on disk so that memory does not grow with its length."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor

from tdenet.io.progress import track
from tdenet.ops.filters import rate_ratio
from tdenet.pipeline.recording import Audio, Recording, open_recording
from tdenet.pipeline.statistics import is_heard
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.features import BANDS, RATE, extract_features
from tdenet.tasks.sync.scratch import ScratchSeries

MIN_SECONDS = 1.0
"""Two of the windows in which delays are measured."""


class StoredAudio:
    """The mean of a recording's channels at 16 kHz, in scratch files that `stack` closes."""

    def __init__(self, recording: Recording, name: str, stack: ExitStack) -> None:
        self.name, self.is_heard = recording.path or name, False
        self.samples, self.whitened, self.onsets = (
            ScratchSeries(stack.enter_context(tempfile.TemporaryFile()), shape)  # noqa: SIM115
            for shape in ((), (), (BANDS,))
        )
        for whitened, onsets in extract_features(self._store(recording)):
            self.whitened.append(whitened)
            self.onsets.append(onsets)
        self.duration = len(self.samples) / RATE
        if self.duration < MIN_SECONDS:
            raise recording.error(f"is too short: lining it up needs at least {MIN_SECONDS:g} s")
        # The seconds here for a second of the recording: 1, but for odd rates.
        speed = float(recording.rate * rate_ratio(recording.rate, RATE)) / RATE
        self.file_clock = Clock(recording.start, speed - 1)
        """From the time here to that of the whole file."""

    def _store(self, recording: Recording) -> Iterator[Tensor]:
        for block in recording.mono(RATE):
            if block.numel():
                block = block.cpu()
                self.samples.append(block[0])
                self.is_heard = self.is_heard or bool(is_heard(block))
                yield block


@contextmanager
def store_recordings(
    recordings: Sequence[Audio],
    rate: float | None,
    noun: str,
    *,
    first_channel: bool = False,
    **reading: Any,
) -> Iterator[list[StoredAudio]]:
    """Read each recording once. Samples, which have no name, get `noun` and their number."""
    with ExitStack() as stack:
        stored = []
        for number, audio in enumerate(track(recordings, "Reading")):
            with open_recording(audio, rate, exact=True, **reading) as recording:
                if first_channel:
                    recording = replace(recording, channel_numbers=recording.channel_numbers[:1])
                stored.append(StoredAudio(recording, f"{noun} {number}", stack))
        yield stored
