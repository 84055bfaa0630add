"""Pairs of peaks as 32-bit hashes."""

import numpy as np

from tdenet.ops.landmarks import Peaks, pair_peaks

_ZONE_FRAMES, _ZONE_BINS = (0, 24), 96
TRACK_FAN_OUT, QUERY_FAN_OUT = 4, 24
_SCRAMBLE = 0x9E3779B1  # Odd, so no two hashes merge; it spreads them over the index's buckets.


def landmark_hashes(peaks: Peaks, fan_out: int) -> tuple[np.ndarray, np.ndarray]:
    """The hash of each landmark's two frequencies and time difference, and its anchor's number."""
    anchors, targets = (part.numpy() for part in pair_peaks(peaks, _ZONE_FRAMES, _ZONE_BINS, fan_out))
    frames, bins = peaks.frames.numpy(), peaks.bins.numpy()
    packed = bins[anchors] << 20 | bins[targets] << 8 | (frames[targets] - frames[anchors])
    return (packed * _SCRAMBLE).astype(np.uint32), anchors
