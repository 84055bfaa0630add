"""The calls from a recording to the track, or the tracks, that play in it."""

import dataclasses
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from tdenet.fingerprint.client import RemoteLibrary, is_url
from tdenet.fingerprint.library import Library
from tdenet.fingerprint.peaks import RATE
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match
from tdenet.io.atomic import StrPath
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.recording import Audio, open_recording

Searchable = Library | RemoteLibrary | StrPath

_WINDOW_S, _HOP_S, _LAST_S = 8, 4, 11
_SAME_OFFSET_S = 0.1
_MAX_PAUSE_S, _LEAST_REST_S = 8, 2.5


def open_library(library: Searchable) -> Library | RemoteLibrary:
    """A library's file or a server's URL, opened."""
    if isinstance(library, Library | RemoteLibrary):
        return library
    return RemoteLibrary(str(library)) if is_url(library) else Library(library)


def identify(library: Searchable, audio: Audio, rate: float | None = None) -> Match | None:
    """The track that a recording matches best, or None. `library` may be a file or a URL."""
    return max(scan(library, audio, rate), key=lambda match: match.score, default=None)


def scan(library: Searchable, audio: Audio, rate: float | None = None) -> list[Match]:
    """What plays when in a recording of any length, in order. One track is heard at a time."""
    opened = open_library(library)
    with open_recording(audio, rate) as recording:
        return scan_blocks(opened, recording.mono(RATE))


def scan_blocks(library: Library | RemoteLibrary, blocks: Iterable[Tensor]) -> list[Match]:
    """Like `scan`, for mono `(1, time)` blocks at 16 kHz."""
    finds: list[Match] = []
    for start, window in _windows(blocks):
        last = max(finds[-3:], key=lambda find: find.end, default=None)
        is_recent = last is not None and start - last.end < _MAX_PAUSE_S
        if not (found := _find(library, window, start, last if is_recent else None)):
            continue
        # Another track may play in the rest of the window.
        first, after = (round((time - start) * RATE) for time in (found.start, found.end))
        rests = ((window[:first], start), (window[after:], found.end))
        long = ((part, time) for part, time in rests if len(part) > _LEAST_REST_S * RATE)
        others = (_find(library, part, time, None) for part, time in long)
        finds += [found, *filter(None, others)]
    return _join(sorted(finds, key=lambda find: find.start))


def _find(
    library: Library | RemoteLibrary, samples: Tensor, start: float, last: Match | None
) -> Match | None:
    hint = Hint(last.track.id, last.offset + start) if last else None
    found = library.match(Fingerprint.of(samples, library.front_end), hint)
    return found and Match(
        found.track, found.offset - start, found.score, start + found.start, start + found.end
    )


def _join(finds: list[Match]) -> list[Match]:
    """Finds of one track in a row become one play, and a play ends where the next begins."""
    plays = finds[:1]
    for found in finds[1:]:
        last = plays[-1]
        goes_on = (
            abs(last.offset - found.offset) < _SAME_OFFSET_S
            and found.start < last.end + _MAX_PAUSE_S
        )
        if last.track.id == found.track.id and (goes_on or _is_repeat(last, found)):
            better = max(last, found, key=lambda match: match.score)
            plays[-1] = dataclasses.replace(better, start=last.start, end=max(last.end, found.end))
        else:
            plays[-1:] = [dataclasses.replace(last, end=min(last.end, found.start)), found]
    return plays


def _is_repeat(last: Match, found: Match) -> bool:
    """Music repeats itself, so one stretch of a recording may fit several places in its track."""
    return found.start < last.end - 1


def _windows(blocks: Iterable[Tensor]) -> Iterator[tuple[int, Tensor]]:
    """Windows with the second at which each starts. The last is longer, so that none is a stub."""
    framer, start = Framer(_LAST_S * RATE, _HOP_S * RATE), 0
    for block in blocks:
        for [window] in torch.zeros(0) if (windows := framer.push(block)) is None else windows:
            yield start, window[: _WINDOW_S * RATE]
            start += _HOP_S
    yield start, framer.rest()[0]
