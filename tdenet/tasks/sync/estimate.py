"""The one call from recordings of one event to their places on one time line."""

import os
from collections.abc import Sequence

import numpy as np

from tdenet.errors import TdenetError
from tdenet.pipeline.recording import Audio
from tdenet.tasks.sync.audio import StoredAudio, store_recordings
from tdenet.tasks.sync.clock import MIN_JUMP_S, Clock
from tdenet.tasks.sync.graph import (
    MAX_RECORDINGS,
    file_clocks,
    place_recordings,
    unplaced_warnings,
)
from tdenet.tasks.sync.link import Link
from tdenet.tasks.sync.results import SyncResult, clock_columns

_SURE_PROBABILITY = 0.7  # Below it, the direct sound is in doubt.
_NAMED_ALTERNATIVES = 3  # In a warning. The result holds them all.


def synchronize(
    recordings: Sequence[Audio],
    rate: float | None = None,
    *,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
) -> SyncResult:
    """Find the offsets, drifts and jumps of recordings or videos of one event.

    Args:
        recordings: A file, a stream or samples for each. The mean of its channels is used.
        rate: The sample rate in hertz, for samples only.
        raw: For files with no header, their `FORMAT:RATE:CHANNELS`, such as `s16le:16000:1`.
        start: Begin at this second of each recording. The offsets stay those of the whole files.
        end: Stop at this second of each.
    """
    if isinstance(recordings, str | os.PathLike) or not 2 <= len(recordings) <= MAX_RECORDINGS:
        raise TdenetError(f"give 2 to {MAX_RECORDINGS} recordings of one event")
    with store_recordings(recordings, rate, "recording", raw=raw, start=start, end=end) as stored:
        placed = place_recordings(stored)
    found = file_clocks([own.clock for own in placed.values()], [stored[row] for row in placed])
    clocks = dict(zip(placed, found, strict=True))

    confidences = np.full(len(stored), np.nan)
    alternatives: list[tuple[float, ...]] = [()] * len(stored)
    measurements = [np.zeros((0, 2))] * len(stored)
    warnings = unplaced_warnings(list(placed), stored)
    for row, (_, confidence, _, link) in placed.items():
        confidences[row] = confidence
        if link:
            alternatives[row] = tuple(clocks[row].offset + rival for rival in link.rivals)
            measurements[row] = _measurements(stored[row], link, clocks[row])
            warnings += _link_warnings(stored[row].name, link, alternatives[row])
    offsets, drifts, jumps = clock_columns(clocks, len(stored))
    return SyncResult(
        files=tuple(audio.name for audio in stored),
        offsets=offsets,
        drifts=drifts,
        confidences=confidences,
        jumps=jumps,
        alternatives=tuple(alternatives),
        measurements=tuple(measurements),
        warnings=tuple(warnings),
        raw=raw,
    )


def _measurements(audio: StoredAudio, link: Link, clock: Clock) -> np.ndarray:
    times = audio.file_clock.to_reference(link.times)
    return np.stack([times, clock.to_reference(times) - times + link.residuals], axis=1)


def _link_warnings(name: str, link: Link, alternatives: tuple[float, ...]) -> list[str]:
    warnings = []
    if alternatives:
        others = ", ".join(f"{offset:+.3f}" for offset in alternatives[:_NAMED_ALTERNATIVES])
        warnings.append(f"{name}: the sound repeats, and several offsets fit: also {others} s")
    elif link.directness < _SURE_PROBABILITY:
        warnings.append(
            f"{name}: several peaks are about as high, so its offset may be that of a reflection, "
            "some milliseconds off"
        )
    if link.spread > MIN_JUMP_S:
        warnings.append(
            f"{name}: its offset varies by {1000 * link.spread:.0f} ms with where the sound comes "
            "from; that of the clearest is given, and smaller jumps may be missed"
        )
    return warnings
