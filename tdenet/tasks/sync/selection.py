"""Choosing the segments that tell one story, where a file was edited or its sound repeats."""

from collections.abc import Iterator

import numpy as np

from tdenet.tasks.sync.tracking import REACH_S, WINDOW_S, Segment

# A window counts in full for each segment whose peak is this share of the highest there. So the
# path gains nothing by hopping between repeats of the same music.
_FULL_SHARE = 0.5
_TIE_BREAK = 0.1  # The weight of what decides between repeats: higher peaks, and smaller jumps.
# What a change of segment costs: where only the tracking broke off, and where the offset leaps.
# Less lets a repeated bar pass for an edit.
_RESUME_WINDOWS, _LEAP_WINDOWS = 0.5, 3.0


def best_paths(segments: list[Segment]) -> Iterator[Segment]:
    """The path that explains the most windows, then the best of the segments left, and so on.

    A path runs forward in both recordings. A segment that only retraces one is passed over.
    """
    segments = sorted(segments, key=_centre)
    while segments:
        parts = _best_parts(segments)
        path = Segment.join(list(parts.values()))
        yield path
        left = (segment for number, segment in enumerate(segments) if number not in parts)
        segments = [segment for segment in left if not _retraces(segment, path)]


def _retraces(segment: Segment, path: Segment) -> bool:
    gaps = segment.offsets - np.interp(segment.times, path.times, path.offsets)
    return bool(np.median(np.abs(gaps)) < REACH_S)


def _centre(segment: Segment) -> float:
    return float(np.average(segment.times, weights=segment.deviations**2))


def _best_parts(segments: list[Segment]) -> dict[int, Segment]:
    """What the best path takes of each segment, by dynamic programming over them in turn."""
    highest = np.zeros(max(segment.windows[-1] for segment in segments) + 1)
    for segment in segments:
        np.maximum.at(highest, segment.windows, segment.deviations)

    totals: list[np.ndarray] = []  # Of the best path that ends at each window of each segment.
    entries: list[np.ndarray] = []  # The place in the segment at which that path entered it.
    origins: list[np.ndarray] = []  # For an entry at each place, the segment and place before.
    for segment in segments:
        shares = segment.deviations / highest[segment.windows]
        rewards = np.minimum(shares / _FULL_SHARE, 1) + _TIE_BREAK * shares
        brought, origin = _best_entries(segment, segments[: len(totals)], totals)
        leads = brought - (rewards.cumsum() - rewards)
        best_leads = np.maximum.accumulate(leads)
        totals.append(best_leads + rewards.cumsum())
        entries.append(np.maximum.accumulate(np.arange(len(leads)) * (leads >= best_leads)))
        origins.append(origin)

    number = int(np.argmax([total[-1] for total in totals]))
    parts, last = {}, len(totals[number]) - 1
    while number >= 0:
        first = entries[number][last]
        parts[number] = segments[number].select(slice(first, last + 1))
        number, last = origins[number][first].tolist()
    return parts


def _best_entries(
    segment: Segment, earlier: list[Segment], totals: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The most that a path brings to each window of `segment`, and from where `(windows, 2)`."""
    brought, origins = np.zeros(len(segment.windows)), np.full((len(segment.windows), 2), -1)
    for number, (other, total) in enumerate(zip(earlier, totals, strict=True)):
        # The window before must be earlier by both clocks.
        own_places = other.windows.searchsorted(segment.windows)
        reference_times = np.maximum.accumulate(other.times + other.offsets)
        reference_places = reference_times.searchsorted(segment.times + segment.offsets)
        places = np.minimum(own_places, reference_places) - 1
        sizes = np.abs(segment.offsets - other.offsets[places])
        costs = np.where(sizes > REACH_S, _LEAP_WINDOWS, _RESUME_WINDOWS)
        offered = total[places] - costs - _TIE_BREAK * np.log1p(sizes / WINDOW_S)
        is_better = (places >= 0) & (offered > brought)
        brought[is_better] = offered[is_better]
        origins[is_better, 0], origins[is_better, 1] = number, places[is_better]
    return brought, origins
