"""Finding every stretch that two recordings may share, with as little tracking as will do."""

from collections.abc import Iterable

import numpy as np

from tdenet.io.progress import track
from tdenet.tasks.sync.pair import Pair
from tdenet.tasks.sync.search import CHUNK_S, Candidate, chunk_times, find_candidates
from tdenet.tasks.sync.tracking import REACH_S, WINDOW_S, Segment
from tdenet.tasks.sync.verification import verified_segment

# A long recording is first sought by this many chunks, spread over it. Tracking is cheaper than
# searching, and mostly explains the rest.
_FIRST_CHUNKS = 48
_LATER_CHUNKS = 512  # The others are sought in rounds of this many.
# A round gives up after this many candidates in a row that do not hold. More find fainter sound,
# and take longer over recordings that share none.
_MAX_FAILURES, _MIN_PROGRESS_WINDOWS = 12, 3
# Where a segment is known already, a candidate is a repeat of the sound. It is tracked if it has
# this share of the best support, and only so many are, since each may cover the whole recording.
_RIVAL_SHARE, _MAX_RIVALS = 0.6, 8
_EXPLAINED_SHARE = 0.5  # Of a chunk's windows. Pauses take up some of the others.


def first_candidates(pair: Pair) -> list[Candidate]:
    """Those of a few chunks. They are enough to tell which pairs share the most."""
    times = chunk_times(pair.own)
    return find_candidates(*pair, times[_is_first(len(times))])


def find_segments(pair: Pair, candidates: list[Candidate]) -> list[Segment]:
    """Track the `first_candidates`, and then those of the chunks that they leave unexplained."""
    finder = _SegmentFinder(pair)
    finder.try_candidates(candidates)
    times = chunk_times(pair.own)
    later = times[~_is_first(len(times))]
    for first in track(range(0, len(later), _LATER_CHUNKS), "Searching"):
        batch = later[first : first + _LATER_CHUNKS]
        unexplained = [time for time in batch if not finder.explains(time)]
        finder.try_candidates(find_candidates(*pair, np.array(unexplained)))
    return finder.segments


def _is_first(count: int) -> np.ndarray:
    return np.isin(np.arange(count), np.linspace(0, count - 1, _FIRST_CHUNKS).round())


class _SegmentFinder:
    def __init__(self, pair: Pair) -> None:
        self.segments: list[Segment] = []
        self._pair, self._rivals = pair, 0

    def try_candidates(self, candidates: Iterable[Candidate]) -> None:
        failures = 0
        for candidate in candidates:
            if self._has_tracked(candidate):
                continue
            is_rival = self.explains(candidate.time)
            if is_rival and (candidate.share < _RIVAL_SHARE or self._rivals >= _MAX_RIVALS):
                continue
            self._rivals += is_rival
            if segment := verified_segment(self._pair, candidate):
                self.segments.append(segment)
            # A segment of a window or two leaves its chunk open to any number of others.
            is_progress = segment and len(segment.windows) >= _MIN_PROGRESS_WINDOWS
            failures = 0 if is_progress else failures + 1
            if failures >= _MAX_FAILURES:
                return

    def explains(self, time: float) -> bool:
        """Whether a segment holds the chunk that starts at `time`."""
        needed = _EXPLAINED_SHARE * min(CHUNK_S, self._pair.own.duration) / WINDOW_S
        return any(len(_in_chunk(segment, time).windows) > needed for segment in self.segments)

    def _has_tracked(self, candidate: Candidate) -> bool:
        """Whether a segment passes by it, in several windows or in one as clear as a clap."""
        for segment in self.segments:
            part = _in_chunk(segment, candidate.time, margin=CHUNK_S)
            deviations = part.deviations[np.abs(part.offsets - candidate.offset) < REACH_S]
            if len(deviations) >= _MIN_PROGRESS_WINDOWS:
                return True
            if len(deviations) and deviations.max() >= np.median(segment.deviations):
                return True
        return False


def _in_chunk(segment: Segment, time: float, margin: float = 0.0) -> Segment:
    ends = np.rint(np.array([time - margin, time + CHUNK_S + margin]) / WINDOW_S).astype(int)
    return segment.select(slice(*segment.windows.searchsorted(ends)))
