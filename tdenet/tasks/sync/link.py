"""The clock of one recording against another, and how sure it is."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.coherence import shared_information
from tdenet.tasks.sync.direct import direct_sound
from tdenet.tasks.sync.drift import is_source_moving, measure_drift, offset_drift
from tdenet.tasks.sync.jumps import find_jumps, levels_of, split_runs
from tdenet.tasks.sync.pair import Pair, Run
from tdenet.tasks.sync.search import CHUNK_S, Candidate
from tdenet.tasks.sync.segments import find_segments
from tdenet.tasks.sync.selection import best_paths
from tdenet.tasks.sync.tracking import REACH_S, WINDOW_S, Segment

_MAX_PATHS = 9  # The best, and its rivals.
# Paths are judged, and the direct sound is sought, on their clearest stretch of this length.
_CLEAREST_S = 16.0
# A longer match counts for more, but only by this power: the longest overlap of a loop need not be
# the true one.
_DURATION_POWER = 0.25
# The odds of two paths are the ratio of their merits to this power, so 10 % more is 3 to 1.
_ODDS_POWER = 12
_MIN_RIVAL_PROBABILITY = 0.05  # A rival with less is not worth a mention.
# A leap is an edit only if the offset from before it has under this share of the information after.
_HOLDING_SHARE = 0.6
_MIN_REPEAT_S = 0.4  # Across a shorter leap, held notes keep that information in any case.


class Link(NamedTuple):
    """All in seconds of the recording whose clock this is."""

    clock: Clock
    drift_error: float
    uniqueness: float
    """The probability that this is the right one of the places where the sound repeats."""
    directness: float
    """The probability that the offset there is that of the direct sound."""
    rivals: tuple[float, ...]
    """What other offsets that fit add to this one."""
    spread: float
    """How far apart the offsets of the sources lie."""
    times: np.ndarray
    residuals: np.ndarray
    """What the offset measured at each of `times` adds to that of the clock."""

    def inverse(self) -> "Link":
        return self._replace(
            clock=self.clock.inverse(),
            rivals=tuple(-rival for rival in self.rivals),
            times=self.clock.to_reference(self.times),
            residuals=-self.residuals,
        )


def link_pair(pair: Pair, candidates: list[Candidate], *, are_sources_apart: bool) -> Link | None:
    """Start from the pair's `first_candidates`. None if the two share no sound."""
    paths = list(itertools.islice(best_paths(find_segments(pair, candidates)), _MAX_PATHS))
    if not paths:
        return None
    drifts = [offset_drift(path)[0] for path in paths]
    probabilities = _path_probabilities(pair, paths, drifts)
    best, *others = np.argsort(-probabilities, kind="stable").tolist()
    path = _without_false_leaps(pair, paths[best], drifts[best])
    drift, drift_error = measure_drift(pair, path)

    are_sources_apart = are_sources_apart or is_source_moving(path)
    jumps = find_jumps(pair, path, drift, are_sources_apart=are_sources_apart)
    clearest = _clearest_stretch(pair, path, drift, [jump.time for jump in jumps])
    line, directness = direct_sound(pair, clearest)
    clock = Clock(0.0, drift, jumps)
    middle = (clearest.start + clearest.end) / 2
    clock = clock.shifted(line.to_reference(middle) - clock.to_reference(middle))

    def residuals(of: Segment) -> np.ndarray:
        return of.times + of.offsets - clock.to_reference(of.times)

    rivals = tuple(
        float(np.median(residuals(paths[number])))
        for number in others
        if probabilities[number] > _MIN_RIVAL_PROBABILITY * probabilities[best]
    )
    runs = split_runs(path._replace(offsets=residuals(path)), 0.0)
    spread = float(np.ptp([run.line.offset for run in runs] or [0]))
    uniqueness = float(probabilities[best])
    return Link(
        clock, drift_error, uniqueness, directness, rivals, spread, path.times, residuals(path)
    )


def _path_probabilities(pair: Pair, paths: list[Segment], drifts: list[float]) -> np.ndarray:
    """By how alike the sound is along each path, and for how much of the overlap it holds."""
    if len(paths) == 1:
        return np.ones(1)
    merits = []
    for path, drift in zip(paths, drifts, strict=True):
        cuts = path.times[_leaps(path, drift)] - WINDOW_S / 2
        clearest = _clearest_stretch(pair, path, drift, cuts.tolist())
        information = max(shared_information(pair, clearest), 1e-6)
        first_level, last_level = levels_of(path, drift)[[0, -1]]
        first, _ = pair.overlap(Clock(first_level, drift))
        _, last = pair.overlap(Clock(last_level, drift))
        # A gap shorter than a chunk is a pause, or sound too faint to track.
        gaps = np.diff([first, *path.times, last])
        matched = max(gaps.clip(max=CHUNK_S / 2).sum(), WINDOW_S)
        coverage = matched / max(last - first, matched)
        merits.append(information * coverage * matched**_DURATION_POWER)
    return softmax(_ODDS_POWER * np.log(merits))


def _leaps(path: Segment, drift: float) -> np.ndarray:
    """The places in `path` before which its offset changes by more than any source can cause."""
    return np.flatnonzero(np.abs(np.diff(levels_of(path, drift))) > REACH_S) + 1


def _without_false_leaps(pair: Pair, path: Segment, drift: float) -> Segment:
    """Drop the parts that went over to a repeat, where a neighbour's offset holds as well."""
    places = np.split(np.arange(len(path.windows)), _leaps(path, drift))
    parts = [path.select(chosen) for chosen in places]
    runs = [_first_stretch(part, drift) for part in parts]
    kept = list(range(len(parts)))
    for number in sorted(kept, key=lambda number: len(places[number]))[:-1]:
        place, run = kept.index(number), runs[number]
        neighbours = kept[max(place - 1, 0) : place] + kept[place + 1 : place + 2]
        lines = [runs[n].line for n in neighbours]
        far = [line for line in lines if abs(line.offset - run.line.offset) > _MIN_REPEAT_S]
        held = max((shared_information(pair, run._replace(line=x)) for x in far), default=-np.inf)
        if held > _HOLDING_SHARE * shared_information(pair, run):
            kept.remove(number)
    return Segment.join([parts[number] for number in kept])


def _first_stretch(part: Segment, drift: float) -> Run:
    start, end = part.times[0] - WINDOW_S / 2, part.times[-1] + WINDOW_S / 2
    level = np.quantile(levels_of(part, drift), 0.5, method="lower")
    return Run(float(start), float(min(end, start + _CLEAREST_S)), Clock(float(level), drift))


def _clearest_stretch(pair: Pair, path: Segment, drift: float, cuts: list[float]) -> Run:
    """The stretch with the highest peaks in all, of those that span none of the seconds `cuts`."""
    times = path.times
    edges = np.array([0, *cuts, pair.own.duration])
    pieces = edges[1:-1].searchsorted(times)
    ends = np.minimum(times + _CLEAREST_S, edges[pieces + 1])
    so_far = np.append(0, path.deviations.cumsum())
    after_last = np.maximum(times.searchsorted(ends), np.arange(len(times)) + 1)
    first = int((so_far[after_last] - so_far[:-1]).argmax())
    chosen = slice(first, after_last[first])
    level = np.quantile(levels_of(path, drift)[chosen], 0.5, method="lower")
    start = max(ends[first] - _CLEAREST_S - WINDOW_S, edges[pieces[first]])
    return Run(float(start), float(ends[first]), Clock(float(level), drift))
