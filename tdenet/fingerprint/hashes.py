"""Pairs of peaks as 32-bit hashes."""

import numpy as np
import torch

from tdenet.fingerprint.peaks import thin
from tdenet.ops.landmarks import Peaks, pair_peaks

_ZONE_FRAMES, _ZONE_BINS = (0, 24), 96
_TRACK_DECAY, _TRACK_SPREAD, _TRACK_FAN_OUT = 0.03, 0.08, 3
_QUERY_DECAY, _QUERY_SPREAD, _QUERY_FAN_OUT = 0.1, 0.03, 12
_SCRAMBLE = 0x9E3779B1  # Odd, so no two hashes merge; it spreads them over the index's buckets.


def track_hashes(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of a track's most salient peaks, and the frame of each."""
    peaks = thin(peaks, _TRACK_DECAY, _TRACK_SPREAD)
    anchors, targets = pair_peaks(peaks, _ZONE_FRAMES, _ZONE_BINS, _TRACK_FAN_OUT)
    return _hashes(peaks, anchors, targets), peaks.frames[anchors].numpy()


def query_hashes(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of a query, the most salient first, and the time of each in half frames."""
    peaks = thin(peaks, _QUERY_DECAY, _QUERY_SPREAD)
    anchors, targets = pair_peaks(peaks, _ZONE_FRAMES, _ZONE_BINS, _QUERY_FAN_OUT)
    order = torch.minimum(peaks.heights[anchors], peaks.heights[targets]).argsort(
        descending=True, stable=True
    )
    anchors, targets = anchors[order], targets[order]
    return _hashes(peaks, anchors, targets), (2 * peaks.frames + peaks.clips)[anchors].numpy()


def _hashes(peaks: Peaks, anchors: torch.Tensor, targets: torch.Tensor) -> np.ndarray:
    gaps = peaks.frames[targets] - peaks.frames[anchors]
    packed = peaks.bins[anchors] << 20 | peaks.bins[targets] << 8 | gaps
    return (packed * _SCRAMBLE).numpy().astype(np.uint32)
