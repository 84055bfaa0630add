"""The calls from a recording to the track, or the tracks, that play in it."""

import dataclasses
from collections.abc import Iterable

from torch import Tensor

from tdenet.fingerprint.changes import check_speed_change
from tdenet.fingerprint.client import RemoteLibrary, is_url
from tdenet.fingerprint.library import Library
from tdenet.fingerprint.peaks import RATE
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match
from tdenet.io.atomic import StrPath
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.recording import Audio, open_recording

Searchable = Library | RemoteLibrary | StrPath

# A window is long enough to match in noise, and short enough to hold one track most of the time.
# The last may be longer by the lookahead, which keeps it within a query's 12 s.
_WINDOW_S, _HOP_S, _LOOKAHEAD_S = 8, 4, 3
# Matches are one play if their offsets agree to three frames, and no more than a window is missed.
_SAME_OFFSET_S, _MAX_PAUSE_S = 0.1, 8
_SPEED_ERROR = 0.002  # A half frame in a window.
_MIN_REMAINDER_S = 2.5  # A shorter part of a window is unlikely to match, and costs a search.
_MIN_REPEAT_OVERLAP_S = 1  # Less is only the doubt about where one play ends and the next begins.


def open_library(library: Searchable) -> Library | RemoteLibrary:
    """A library's file or a server's URL, opened."""
    if isinstance(library, Library | RemoteLibrary):
        return library
    return RemoteLibrary(str(library)) if is_url(library) else Library(library)


def identify(
    library: Searchable,
    audio: Audio,
    rate: float | None = None,
    *,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    max_speed_change: float = 0.0,
) -> Match | None:
    """The track that a recording matches best, or None. The arguments are those of `scan`."""
    plays = scan(
        library, audio, rate, raw=raw, start=start, end=end, max_speed_change=max_speed_change
    )
    return max(plays, key=lambda match: match.score, default=None)


def scan(
    library: Searchable,
    audio: Audio,
    rate: float | None = None,
    *,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    max_speed_change: float = 0.0,
) -> list[Match]:
    """What plays when in a recording of any length, in order. One track is heard at a time.

    `library` may be a file or a URL. With a `max_speed_change` of 0.1, a track may be up to 10 %
    faster or slower, higher or lower. The other arguments are those of `estimate_delay`.
    """
    check_speed_change(max_speed_change)
    opened = open_library(library)
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        return scan_blocks(opened, recording.mono(RATE), recording.start, max_speed_change)


def scan_blocks(
    library: Library | RemoteLibrary,
    blocks: Iterable[Tensor],
    start: float = 0.0,
    max_speed_change: float = 0.0,
) -> list[Match]:
    """Like `scan`, for mono `(1, time)` blocks at 16 kHz that begin at second `start`."""
    framer = Framer(_WINDOW_S * RATE, _HOP_S * RATE, _LOOKAHEAD_S * RATE)
    matches: list[Match] = []
    for number, [window] in enumerate(framer.cut(blocks)):
        time = start + number * _HOP_S
        last = max(matches[-3:], key=lambda match: match.end, default=None)
        is_recent = last is not None and time - last.end < _MAX_PAUSE_S
        found = _match(library, window, time, last if is_recent else None, max_speed_change)
        if not found:
            continue
        matches.append(found)
        # Another track may play in the rest of the window.
        before = window[: round((found.start - time) * RATE)]
        after = window[round((found.end - time) * RATE) :]
        for part, part_time in ((before, time), (after, found.end)):
            is_long = len(part) > _MIN_REMAINDER_S * RATE
            if is_long and (other := _match(library, part, part_time, None, max_speed_change)):
                matches.append(other)
    return _join(sorted(matches, key=lambda match: match.start))


def _match(
    library: Library | RemoteLibrary,
    samples: Tensor,
    start: float,
    last: Match | None,
    max_speed_change: float,
) -> Match | None:
    hint = Hint(last.track.id, _track_time(last, start), last.speed, last.pitch) if last else None
    fingerprint = Fingerprint.of(samples, library.front_end)
    found = library.match(fingerprint, hint, max_speed_change=max_speed_change)
    return found and dataclasses.replace(
        found, offset=_track_time(found, -start), start=start + found.start, end=start + found.end
    )


def _track_time(match: Match, time: float) -> float:
    """The second of the track that plays at this second of the recording."""
    return match.offset + match.speed * time


def _join(matches: list[Match]) -> list[Match]:
    """Matches of one track in a row become one play, and a play ends where the next begins."""
    plays = matches[:1]
    for found in matches[1:]:
        last = plays[-1]
        goes_on = _is_in_step(last, found) and found.start < last.end + _MAX_PAUSE_S
        if last.track.id == found.track.id and (goes_on or _is_repeat(last, found)):
            better = max(last, found, key=lambda match: match.score)
            plays[-1] = dataclasses.replace(better, start=last.start, end=max(last.end, found.end))
        else:
            plays[-1:] = [dataclasses.replace(last, end=min(last.end, found.start)), found]
    return plays


def _is_in_step(last: Match, found: Match) -> bool:
    slip = abs(_track_time(last, found.start) - _track_time(found, found.start))
    # A changed speed is an estimate, whose error adds up along the play.
    doubt = 0 if last.speed == 1 else _SPEED_ERROR * (found.start - last.start)
    return slip < _SAME_OFFSET_S + doubt


def _is_repeat(last: Match, found: Match) -> bool:
    """Music repeats itself, so one stretch of a recording may fit several places in its track."""
    return found.start < last.end - _MIN_REPEAT_OVERLAP_S
