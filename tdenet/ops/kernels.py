"""The compiled loops over spectral peaks and their matches, which are sequential by nature."""

import numba
import numpy as np

# Three passes cover 32 bits, and the 2,048 counts of one pass stay in the fastest cache.
_DIGIT_BITS = 11
_DIGIT_MASK = (1 << _DIGIT_BITS) - 1  # The lowest digit.


@numba.njit(cache=True, nogil=True, fastmath=True)
def above_threshold(
    clips: np.ndarray,
    frames: np.ndarray,
    bins: np.ndarray,
    heights: np.ndarray,
    decay: float,
    places: np.ndarray,
) -> np.ndarray:
    """Which candidates, taken in order, top a surface that those before them have raised.

    Heights are logarithms. A kept peak raises the surface to its height less half the squared
    distance between the bins' `places`, and the surface sinks by `decay` a frame.
    """
    kept, surface = np.zeros(len(frames), np.bool_), np.empty(len(places))
    for n in range(len(frames)):
        if n == 0 or clips[n] != clips[n - 1]:
            surface[:] = -1e300  # `fastmath` allows no infinity.
        # Raising the peak by the decay so far is the same as sinking the whole surface.
        height = heights[n] + decay * frames[n]
        if height > surface[bins[n]]:
            kept[n], place = True, places[bins[n]]
            for k in range(len(surface)):
                surface[k] = max(surface[k], height - 0.5 * (places[k] - place) ** 2)
    return kept


@numba.njit(cache=True, nogil=True)
def highest_targets(
    times: np.ndarray, bins: np.ndarray, heights: np.ndarray, zone: np.ndarray, count: int
) -> np.ndarray:
    """For each peak, the `count` highest later ones in its zone, or −1: `(peaks, count)`.

    `zone` is the least and the most time ahead, and the most bins to either side.
    """
    min_gap, max_gap, max_bins = zone[0], zone[1], zone[2]
    targets = np.full((len(times), count), -1)
    for anchor in range(len(times)):
        row = targets[anchor]
        for other in range(anchor + 1, len(times)):
            gap = times[other] - times[anchor]
            if gap > max_gap:
                break
            if gap < min_gap or abs(bins[other] - bins[anchor]) > max_bins:
                continue
            place = count  # An insertion into the row, which is sorted from the highest down.
            while place and (row[place - 1] < 0 or heights[row[place - 1]] < heights[other]):
                place -= 1
                if place + 1 < count:
                    row[place + 1] = row[place]
            if place < count:
                row[place] = other
    return targets


@numba.njit(cache=True, nogil=True)
def radix_sorted(values: np.ndarray) -> np.ndarray:
    """Sorts uint32 in linear time. On some processors, NumPy takes eight times as long."""
    for shift in range(0, 32, _DIGIT_BITS):
        places, ordered = np.zeros(_DIGIT_MASK + 2, np.int64), np.empty_like(values)
        for value in values:
            places[(value >> shift & _DIGIT_MASK) + 1] += 1
        places = np.cumsum(places)
        for value in values:
            digit = value >> shift & _DIGIT_MASK
            ordered[places[digit]] = value
            places[digit] += 1
        values = ordered
    return values
