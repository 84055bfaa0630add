"""Steady tones, such as a held note or a hum, among the voices.

The tracker lets go of a sound that does not change, and dereverberation removes it, since its past
predicts it. The paper's algorithm hears it well. But a held note makes standing waves in a room, so
each of its harmonics seems to come from another place. They are joined here, and take the number
and the direction of the voice that began the note.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdenet.harmonics.grouping import HARMONICS
from tdenet.harmonics.tracks import HarmonicSource

# The tuned constants were chosen on simulated voices, notes and hums at three arrays.

# A track is a tone if the median second difference of its f0 is under this share of it. The paper's
# sweeps have up to 0.36 %, and nine in ten tracks of speech over 0.5 %.
_MAX_JITTER = 0.0045
# It also needs so many frames if it is held, and so many if not. With fewer, a vowel would pass.
_MIN_HELD_FRAMES, _MIN_GLIDING_FRAMES = 8, 16
_HELD_SHARE = 0.8  # A held note keeps its pitch and its place in this share: all but its ends.
_EDGE_FRAMES = 7  # They tell how a track starts or ends. Whatever broke it spoils the outer few.
# Two frequencies are one within this share. More lets a voice take a hum that it passes.
_SAME_PITCH = 0.015
_SAME_DIRECTION_DEG = 15.0  # The paper's direction of a held note in a room wanders by less.
# This near to its voice, no room has bent a tone's direction, which is then the finer of the two.
_UNBENT_DEG = 5.0
# A held note belongs to a source that has its pitch in this share of its first frames. A voice
# keeps it for about that long, until dereverberation removes it.
_ONSET_FRAMES, _OWNED_SHARE = 10, 0.2
# A note that never wavers may be removed at once. It then belongs to a source that has no pitch for
# this many frames, half a second, which a talker seldom lacks while the tracker lists it.
_UNVOICED_FRAMES = 23

_Frames = Sequence[Sequence[HarmonicSource]]
_Tone = dict[int, HarmonicSource]
"""By the numbers of its frames, in order."""
_Frame = dict[int, HarmonicSource]
"""By their tracks."""


class _Owner(NamedTuple):
    """A tone's f0 is harmonic number `order` of `source`. `is_bent` if its direction is wrong."""

    source: HarmonicSource
    order: int
    is_bent: bool


def with_tones(tracked: _Frames, found: _Frames) -> tuple[list[list[HarmonicSource]], list[str]]:
    """The voiced sources of `tracked`, with the steady tones among what the paper's method `found`.

    Also return a warning for tones whose direction is in doubt.
    """
    frames = [{s.track: s for s in sources if not math.isnan(s.f0)} for sources in tracked]
    new_tracks = itertools.count(1 + max((s.track for f in tracked for s in f), default=-1))
    placed: list[_Frame] = [{} for _ in frames]
    doubtful_hz = []
    for tone in sorted(_resumed(_steady_tracks(found)), key=_precedence):
        owner = _owner_by_pitch(tone, frames)
        if not owner and _is_held(tone) and _is_scattered(tone, found):
            owner = _owner_by_onset(tone, tracked)
            doubtful_hz += [] if owner else [_f0(tone).mean()]
        track = owner.source.track if owner else next(new_tracks)
        for number, source in tone.items():
            if owner:
                source = _as_part(source, owner, frames[number].get(track))
            _place(replace(source, track=track), frames[number], placed[number])
    return [list(frame.values()) for frame in frames], _warnings(doubtful_hz)


def _warnings(doubtful_hz: Sequence[float]) -> list[str]:
    if not doubtful_hz:
        return []
    others = f" (and of {len(doubtful_hz) - 1} more)" if len(doubtful_hz) > 1 else ""
    return [
        f"the direction of the steady tone at {doubtful_hz[0]:.0f} Hz{others} may be far off: "
        "its harmonics come from different places, as they do in a room"
    ]


def _steady_tracks(frames: _Frames) -> list[_Tone]:
    """In the order of their starts."""
    tracks = defaultdict[int, _Tone](dict)
    for number, sources in enumerate(frames):
        for source in sources:
            tracks[source.track][number] = source

    def is_steady(track: _Tone) -> bool:
        needed = _MIN_HELD_FRAMES if _is_held(track) else _MIN_GLIDING_FRAMES
        bends = np.abs(np.diff(np.log(_f0(track)), 2))
        is_smooth = not len(bends) or bool(np.median(bends) < _MAX_JITTER)
        return is_smooth and len(track) >= min(needed, len(frames))

    return list(filter(is_steady, tracks.values()))


def _resumed(tracks: Iterable[_Tone]) -> list[_Tone]:
    """Each track is added to an earlier one that ended at its pitch and in its direction."""
    tones: list[_Tone] = []
    for track in tracks:
        start, first = next(iter(track)), _middle(itertools.islice(track.values(), _EDGE_FRAMES))
        for tone in tones:
            end = next(reversed(tone))
            last = _middle(itertools.islice(reversed(tone.values()), _EDGE_FRAMES))
            if end < start and _order(first, last) == 1 and _is_beside(first, last):
                tone |= track
                break
        else:
            tones.append(track)
    return tones


def _precedence(tone: _Tone) -> float:
    """Low tones come first, so that a fundamental is there before its harmonics.

    Of those with one pitch, the one with the most harmonics does, which is usually the direct path.
    """
    harmonics = np.mean([np.count_nonzero(source.harmonics) for source in tone.values()])
    return float(_f0(tone).mean() * (1 - _SAME_PITCH * harmonics))


def _owner_by_pitch(tone: _Tone, frames: Sequence[_Frame]) -> _Owner | None:
    """The source of which `tone` is a harmonic, if there is one."""
    is_held, telling = _is_held(tone), list(tone)
    if is_held:
        parts = itertools.groupby(tone, key=lambda number: tone[number].track)
        telling = [number for _, part in parts for number in itertools.islice(part, _ONSET_FRAMES)]
    matches = defaultdict(list)
    for number in telling:
        for source in frames[number].values():
            order = _order(tone[number], source)
            # Unless it is held, a tone has its true direction, and elsewhere is only its leak.
            if order > 1 or (order and (is_held or _is_beside(tone[number], source))):
                matches[source.track, order].append((source, tone[number]))
    owners = [match for match in matches.items() if len(match[1]) >= _OWNED_SHARE * len(telling)]
    if not owners:
        return None
    # A voice with the tone's own pitch comes before one that is an octave under it.
    (_, order), pairs = max(owners, key=lambda match: (match[0][1] == 1, len(match[1])))
    is_apart = bool(np.median([_degrees_apart(*pair) for pair in pairs]) > _UNBENT_DEG)
    return _Owner(pairs[-1][0], order, is_bent=order > 1 or (is_held and is_apart))


def _is_scattered(tone: _Tone, found: _Frames) -> bool:
    """Whether in most of its frames, one of its harmonics is also heard from elsewhere."""
    scattered = [
        any(_order(other, source) and not _is_beside(other, source) for other in found[number])
        for number, source in tone.items()
    ]
    return 2 * sum(scattered) > len(scattered)


def _owner_by_onset(tone: _Tone, tracked: _Frames) -> _Owner | None:
    """The one source that the tracker lists as `tone` begins, and that has no other pitch."""
    start = next(iter(tone))
    listed = [source for frame in tracked[start : start + _UNVOICED_FRAMES] for source in frame]
    voiced = {s.track for s in listed if not math.isnan(s.f0) and _order(tone[start], s) != 1}
    unvoiced = {source.track: source for source in listed if source.track not in voiced}
    if len(unvoiced) != 1:
        return None
    [source] = unvoiced.values()
    return _Owner(source, order=1, is_bent=True)


def _as_part(tone: HarmonicSource, owner: _Owner, now: HarmonicSource | None) -> HarmonicSource:
    """What `tone` tells of its owner, which is `now` in this frame, if it sounds."""
    harmonics = np.zeros(owner.order * len(tone.harmonics))
    harmonics[owner.order - 1 :: owner.order] = tone.harmonics
    kept = tuple(np.trim_zeros(harmonics[:HARMONICS], "b").tolist())
    located = (now or owner.source) if owner.is_bent else tone
    part = replace(located, f0=tone.f0 / owner.order, harmonics=kept)
    # A voice that has gone on to its next note leaves the last one ringing in the room.
    has_moved_on = now is not None and owner.is_bent and _order(part, now) != 1
    return now if now and has_moved_on else part


def _place(tone: HarmonicSource, frame: _Frame, placed: _Frame) -> None:
    """Put `tone` in `frame`, in place of any voice that is the same sound, and note it."""
    if earlier := placed.get(tone.track):
        if _order(tone, earlier) != 1:
            return
        pairs = itertools.zip_longest(earlier.harmonics, tone.harmonics, fillvalue=0.0)
        tone = replace(earlier, harmonics=tuple(map(max, pairs)))
    for track in frame.keys() - placed.keys():
        order = _order(tone, frame[track])
        if order == 1 or (order and _is_beside(tone, frame[track])):
            del frame[track]
    frame[tone.track] = placed[tone.track] = tone


def _f0(tone: _Tone) -> np.ndarray:
    return np.array([source.f0 for source in tone.values()])


def _middle(sources: Iterable[HarmonicSource]) -> HarmonicSource:
    """The one with the median f0."""
    ranked = sorted(sources, key=lambda source: source.f0)
    return ranked[len(ranked) // 2]


def _is_held(tone: _Tone) -> bool:
    middle = _middle(tone.values())
    stays = [_order(source, middle) == 1 and _is_beside(source, middle) for source in tone.values()]
    return sum(stays) >= _HELD_SHARE * len(stays)


def _order(source: HarmonicSource, fundamental: HarmonicSource) -> int:
    """Which harmonic of `fundamental` the f0 of `source` is, or 0."""
    ratio = source.f0 / fundamental.f0
    order = round(ratio)
    return order if order <= HARMONICS and abs(ratio - order) < _SAME_PITCH * ratio else 0


def _degrees_apart(first: HarmonicSource, second: HarmonicSource) -> float:
    """In azimuth where there is one, since flat arrays tell elevations poorly."""
    if first.azimuth_deg is None or second.azimuth_deg is None:
        return abs((first.elevation_deg or 0) - (second.elevation_deg or 0))
    return abs(math.remainder(first.azimuth_deg - second.azimuth_deg, 360))


def _is_beside(first: HarmonicSource, second: HarmonicSource) -> bool:
    return _degrees_apart(first, second) < _SAME_DIRECTION_DEG
