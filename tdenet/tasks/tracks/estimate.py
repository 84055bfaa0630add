"""The one call from a recording to the tracks of its sources."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from tdenet.io.geometry import Mics, read_geometry
from tdenet.pipeline.recording import Audio, Recording, files_of, open_recording
from tdenet.tasks.tracks.results import TrackFrame, TracksResult
from tdenet.tasks.tracks.stream import TrackStream

log = logging.getLogger(__name__)

# A live stream that has this many seconds of work waiting is told so. Less would report every
# hiccup of the scheduler.
_MAX_BACKLOG_S = 0.3


def track_sources(
    audio: Audio,
    rate: float | None = None,
    *,
    mics: Mics,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    on_frame: Callable[[TrackFrame], None] | None = None,
    keep_frames: bool = True,
    **options: Any,
) -> TracksResult:
    """Follow the sources around an array, without being told how many there are.

    `audio`, `rate`, `raw`, `start` and `end` are as for `estimate_delay`. `mics` and the `options`
    are those of `TrackStream`. Ctrl-C ends a live stream, and the result is that of what was heard.

    Args:
        on_frame: Gets each frame as soon as it is known.
        keep_frames: Without it the result has only the turns, and memory stays flat.
    """
    frames: list[TrackFrame] = []

    def deliver(new_frames: Iterable[TrackFrame]) -> None:
        for frame in new_frames:
            if keep_frames:
                frames.append(frame)
            if on_frame:
                on_frame(frame)

    if isinstance(audio, Tensor) and audio.device.type != "cpu":
        options["device"] = options.get("device") or audio.device
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        stream = TrackStream(recording.rate, mics=read_geometry(mics, files_of(audio)), **options)
        stream._begin(recording)
        backlog = _Backlog(recording)
        with suppress(*[KeyboardInterrupt] * recording.is_live):
            for block in recording.input_blocks:
                began = time.monotonic()
                deliver(stream.push(block))
                if recording.is_live:
                    backlog.add(time.monotonic() - began, block.shape[-1])
        result = stream.finish()
    deliver(result.frames)
    return replace(result, frames=tuple(frames))


class _Backlog:
    """The audio that piles up while blocks take longer than they last. Waiting for one is free."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._seconds, self._warned_at = 0.0, 0.0

    def add(self, busy_seconds: float, samples: int) -> None:
        self._seconds = max(self._seconds + busy_seconds - samples / self._recording.rate, 0)
        if not self._seconds:
            self._warned_at = 0.0
        elif self._seconds > max(_MAX_BACKLOG_S, 2 * self._warned_at):
            self._warned_at = self._seconds
            log.warning(
                "%s: tracking has fallen %.1f s behind the live audio",
                self._recording.path,
                self._seconds,
            )
