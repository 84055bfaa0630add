"""Pairs of peaks as 32-bit hashes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.fingerprint.changes import Change
from tdenet.fingerprint.peaks import PHASES, FrontEnd, thin, transpose
from tdenet.ops.landmarks import Peaks, local_maxima, pair_peaks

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
    anchors, targets = _salient_pairs(peaks, _ZONE_FRAMES, _QUERY_FAN_OUT)
    half_frames = PHASES * peaks.frames + peaks.clips  # Each phase of the frames is a clip.
    return _hashes(peaks, anchors, targets), half_frames[anchors].numpy()


def changed_hashes(
    levels: Tensor, floor: float, front_end: FrontEnd, changes: Sequence[Change], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The hashes of a query's `(half frames, bins)` with each change undone: `(pairs, changes)`.

    They are of its `count` most salient pairs of peaks above `floor`, and come with their times in
    the track's half frames.
    """
    peaks = local_maxima(levels[None], frames=PHASES, floor=floor)
    # Each change can afford few hashes, and those of a track's own choice are likeliest to hit.
    peaks = thin(peaks, _TRACK_DECAY / PHASES, _TRACK_SPREAD)
    zone = _ZONE_FRAMES[0] * PHASES, _ZONE_FRAMES[1] * PHASES
    pairs = torch.stack(_salient_pairs(peaks, zone, _TRACK_FAN_OUT))[:, :count]
    # The peaks lie anywhere between the track's frames and bins, so they are rounded only once.
    times = peaks.frames + _vertex(levels.T, peaks.bins, peaks.frames)
    bins = peaks.bins + _vertex(levels, peaks.frames, peaks.bins)
    speeds, pitches = np.transpose(changes)
    anchor_times, target_times = times[pairs, None].numpy() * speeds
    track_bins = transpose(bins[pairs, None].numpy(), 1 / pitches, front_end)
    anchor_bins, target_bins = np.rint(track_bins).astype(np.int64)
    gaps = np.rint(np.abs(target_times - anchor_times) / PHASES).astype(np.int64)
    return _pack(anchor_bins, target_bins, gaps), anchor_times.clip(min=0)


def _vertex(levels: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """How far along their rows these maxima lie from their columns, by a parabola."""
    padded = F.pad(levels, (1, 1))
    before, top, after = (padded[rows, columns + step] for step in range(3))
    return (after - before) / (2 * (2 * top - before - after)).clamp(min=1e-6)


def _salient_pairs(peaks: Peaks, frames: tuple[int, int], fan_out: int) -> tuple[Tensor, Tensor]:
    """Anchors and targets, in the order of the height of the weaker one."""
    anchors, targets = pair_peaks(peaks, frames, _ZONE_BINS, fan_out)
    weaker = torch.minimum(peaks.heights[anchors], peaks.heights[targets])
    order = weaker.argsort(descending=True, stable=True)
    return anchors[order], targets[order]


def _hashes(peaks: Peaks, anchors: Tensor, targets: Tensor) -> np.ndarray:
    gaps = peaks.frames[targets] - peaks.frames[anchors]
    return _pack(peaks.bins[anchors].numpy(), peaks.bins[targets].numpy(), gaps.numpy())


def _pack(anchor_bins: np.ndarray, target_bins: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    packed = (anchor_bins << _BIN_BITS | target_bins) << _GAP_BITS | gaps
    return (packed * _SCRAMBLE).astype(np.uint32)
