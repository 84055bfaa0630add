"""Pairs of peaks as 32-bit hashes."""

import numpy as np
import torch

from tdenet.fingerprint.peaks import PHASES, thin
from tdenet.ops.landmarks import Peaks, pair_peaks

# The zone, the tracks' numbers and the layout of a hash are part of the library's format.

# An anchor's partners lie within 0.77 s and 1.5 kHz. A longer zone gives more distinct hashes, of
# which fewer fit into a short query.
_ZONE_FRAMES, _ZONE_BINS = (0, 24), 96
# A slow decay and a wide spread leave a track few peaks, each with few partners. More would make
# the index larger, and every look-up slower.
_TRACK_DECAY, _TRACK_SPREAD, _TRACK_FAN_OUT = 0.03, 0.08, 3
# A query keeps many more, so that the track's pairs are still among them when noise adds peaks.
_QUERY_DECAY, _QUERY_SPREAD, _QUERY_FAN_OUT = 0.1, 0.03, 12
# From its highest bits down, a hash is the anchor's bin, the target's bin and the frames between.
_BIN_BITS, _GAP_BITS = 12, 8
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
    weaker = torch.minimum(peaks.heights[anchors], peaks.heights[targets])
    order = weaker.argsort(descending=True, stable=True)
    anchors, targets = anchors[order], targets[order]
    half_frames = PHASES * peaks.frames + peaks.clips  # Each phase of the frames is a clip.
    return _hashes(peaks, anchors, targets), half_frames[anchors].numpy()


def _hashes(peaks: Peaks, anchors: torch.Tensor, targets: torch.Tensor) -> np.ndarray:
    gaps = peaks.frames[targets] - peaks.frames[anchors]
    bins = (peaks.bins[anchors] << _BIN_BITS) | peaks.bins[targets]
    packed = (bins << _GAP_BITS) | gaps
    return (packed * _SCRAMBLE).numpy().astype(np.uint32)
