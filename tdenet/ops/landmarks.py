"""Spectral peaks, pairs of them, and matches between two sets of such landmarks.

Delay estimation (Hon et al.) and audio identification (Lee and Kim) share these steps. Peaks and
landmarks are sparse, so a batch of them is a list with the number of each one's clip.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tdenet.ops.curves import moving_max

# A clip's number goes above this many bits of its frames, so that no pair spans two clips.
_FRAME_BITS = 40

# `custom_op` would import the compiler on the first call, which takes seconds.
torch.library.define(
    "tdenet::above_threshold",
    "(Tensor clips, Tensor times, Tensor bins, Tensor levels, float decay, Tensor at) -> Tensor",
)
torch.library.define(
    "tdenet::highest_targets",
    "(Tensor times, Tensor bins, Tensor heights, int[] zone, int count) -> Tensor",
)


class Peaks(NamedTuple):
    """Each `(peaks,)`, in the order of clips, then of frames."""

    clips: Tensor
    frames: Tensor
    bins: Tensor
    heights: Tensor

    def select(self, chosen: Tensor) -> "Peaks":
        return Peaks(*(column[chosen] for column in self))


def local_maxima(
    levels: Tensor, frames: int = 1, bins: int = 1, floor: float = -torch.inf
) -> Peaks:
    """The points of `(batch, frames, bins)` above `floor` that none tops within those radii."""
    maxima = moving_max(moving_max(levels, bins), frames, dim=-2)
    is_peak = (levels >= maxima) & (levels > floor)
    clips, peak_frames, peak_bins = is_peak.nonzero(as_tuple=True)
    return Peaks(clips, peak_frames, peak_bins, levels[clips, peak_frames, peak_bins])


def prune_peaks(peaks: Peaks, decay: float, places: Tensor, *, backward: bool = False) -> Peaks:
    """Keep the peaks above a threshold surface: equation 9 of Hon et al., on logarithms.

    A peak that is kept raises the surface by a Gaussian, which then sinks by `decay` a frame.
    `places` `(bins,)` says where each bin lies, in that Gaussian's deviations. With `backward`,
    the survivors pass through again in reverse time.
    """
    for direction in (1, -1) if backward else (1,):
        times = direction * peaks.frames
        is_kept = torch.ops.tdenet.above_threshold(
            peaks.clips, times, peaks.bins, peaks.heights, decay, places
        )
        peaks = peaks.select(is_kept)
    return peaks


@torch.library.impl("tdenet::above_threshold", "default")
def _above_threshold(
    clips: Tensor, frames: Tensor, bins: Tensor, heights: Tensor, decay: float, places: Tensor
) -> Tensor:
    from tdenet.ops.kernels import above_threshold  # numba is slow to import.

    clip, frame, bin_, height = _as_numpy(clips, frames, bins, heights.float())
    order = np.lexsort((-height, frame, clip))  # In a frame, the highest first.
    kept = np.empty(len(order), bool)
    kept[order] = above_threshold(
        clip[order], frame[order], bin_[order], height[order], decay, places.cpu().double().numpy()
    )
    return torch.from_numpy(kept).to(frames.device)


def pair_peaks(
    peaks: Peaks, frames: tuple[int, int], bins: int, fan_out: int
) -> tuple[Tensor, Tensor]:
    """Landmarks, as the numbers of their anchors and of their targets.

    Each anchor takes the `fan_out` highest peaks that lie `frames[0]` to `frames[1]` after it, and
    within `bins` of it.
    """
    times = peaks.frames + (peaks.clips << _FRAME_BITS)
    targets = torch.ops.tdenet.highest_targets(
        times, peaks.bins, peaks.heights, [*frames, bins], fan_out
    )
    return (targets >= 0).nonzero()[:, 0], targets[targets >= 0]


@torch.library.impl("tdenet::highest_targets", "default")
def _highest_targets(
    times: Tensor, bins: Tensor, heights: Tensor, zone: list[int], count: int
) -> Tensor:
    from tdenet.ops.kernels import highest_targets

    time, bin_, height = _as_numpy(times, bins, heights.float())
    targets = highest_targets(time, bin_, height, np.array(zone), count)
    return torch.from_numpy(targets).to(times.device)


def _as_numpy(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().cpu().numpy() for tensor in tensors]


def match_keys(first: Tensor, second: Tensor, tolerance: int = 0) -> tuple[Tensor, Tensor]:
    """The places in `first` and in `second` of all pairs of integers within `tolerance`."""
    ordered, order = second.sort()
    ends = torch.searchsorted(ordered, first + tolerance, right=True)
    counts = ends - torch.searchsorted(ordered, first - tolerance)
    rows = torch.repeat_interleave(counts)
    # Each row's matches are a run of `ordered`, which ends where its run of `rows` does.
    shifts = ends - counts.cumsum(0)
    return rows, order[torch.arange(len(rows), device=rows.device) + shifts[rows]]
