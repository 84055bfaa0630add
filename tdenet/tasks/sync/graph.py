"""One time line for many recordings, of which some may overlap only through others."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from tdenet.io.progress import track
from tdenet.tasks.sync.audio import StoredAudio
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.link import Link, link_pair
from tdenet.tasks.sync.pair import Pair
from tdenet.tasks.sync.segments import first_candidates

MAX_RECORDINGS = 32
"""The time taken grows with the square of their number."""


class Placement(NamedTuple):
    """Where a recording lies on the time line."""

    clock: Clock
    confidence: float = 1.0
    drift_error: float = 0.0
    link: Link | None = None
    """With the recording through which it was placed. The first has none."""


def place_recordings(
    recordings: Sequence[StoredAudio], *, are_sources_apart: bool = False
) -> dict[int, Placement]:
    """The largest group that shares sound, by their numbers. The first of it is the reference."""
    links = _spanning_links(recordings, are_sources_apart)
    groups = (_place_group(root, links, recordings) for root in range(len(recordings)))
    largest = max(groups, key=len)
    return _blame_fewest_jumps(largest, recordings) if len(largest) > 1 else {}


def file_clocks(clocks: Sequence[Clock], recordings: Sequence[StoredAudio]) -> list[Clock]:
    """From the stored excerpts to the whole files, with the first as the reference."""
    of_files = [
        audio.file_clock.inverse().through(clock)
        for audio, clock in zip(recordings, clocks, strict=True)
    ]
    if not of_files:
        return []
    to_first = of_files[0]._replace(jumps=()).inverse()
    return [clock.through(to_first) for clock in of_files]


def unplaced_warnings(placed: Sequence[int], recordings: Sequence[StoredAudio]) -> list[str]:
    return [
        f"{audio.name} {'' if audio.is_heard else 'is silent, and '}shares no sound with the rest"
        for number, audio in enumerate(recordings)
        if number not in placed
    ]


def _spanning_links(
    recordings: Sequence[StoredAudio], are_sources_apart: bool
) -> dict[tuple[int, int], Link]:
    """A spanning forest by Kruskal's algorithm. `(a, b)` has the clock of a against b.

    Pairs that seem to share the most come first, and those whose sound repeats come last.
    """
    heard = [number for number, audio in enumerate(recordings) if audio.is_heard]
    shortest_first = sorted(heard, key=lambda number: (recordings[number].duration, -number))
    pairs = {
        (a, b): Pair(recordings[a], recordings[b])
        for a, b in itertools.combinations(shortest_first, 2)
    }
    candidates = {key: first_candidates(pair) for key, pair in track(pairs.items(), "Searching")}

    def promise(key: tuple[int, int]) -> float:
        best_of_chunks = [each.support for each in candidates[key] if each.share == 1]
        return float(np.mean(best_of_chunks or [0])) * pairs[key].own.duration

    groups, links, doubtful = DisjointSet(heard), {}, {}
    for key in track(sorted(pairs, key=promise, reverse=True), "Lining up"):
        if groups.connected(*key):
            continue
        link = link_pair(pairs[key], candidates[key], are_sources_apart=are_sources_apart)
        if link and link.rivals:
            doubtful[key] = link
        elif link:
            groups.merge(*key)
            links[key] = link
    for key in sorted(doubtful, key=lambda key: doubtful[key].uniqueness, reverse=True):
        if groups.merge(*key):
            links[key] = doubtful[key]
    return links | {(b, a): link.inverse() for (a, b), link in links.items()}


def _place_group(
    root: int, links: dict[tuple[int, int], Link], recordings: Sequence[StoredAudio]
) -> dict[int, Placement]:
    placed = {root: Placement(Clock())}
    while frontier := [(a, b) for a, b in links if a not in placed and b in placed]:
        for child, parent in frontier:
            link = links[child, parent]
            clock = link.clock.through(placed[parent].clock)
            confidence = placed[parent].confidence * link.uniqueness * link.directness
            drift_error = math.hypot(placed[parent].drift_error, link.drift_error)
            clock = clock.within(0, recordings[child].duration)
            placed[child] = Placement(clock, confidence, drift_error, link)
    return dict(sorted(placed.items()))


def _blame_fewest_jumps(
    placed: dict[int, Placement], recordings: Sequence[StoredAudio]
) -> dict[int, Placement]:
    """A jump that all others show against the first is the first's own."""

    def against(reference: Placement) -> dict[int, Placement]:
        inverse = reference.clock.inverse()
        return {
            n: own._replace(clock=own.clock.through(inverse).within(0, recordings[n].duration))
            for n, own in placed.items()
        }

    def jump_count(group: dict[int, Placement]) -> int:
        return sum(len(own.clock.jumps) for own in group.values())

    return min(map(against, placed.values()), key=jump_count)
