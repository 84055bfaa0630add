"""Devices that are wired the wrong way round, and recordings that are copies of each other."""

import itertools

import torch
from torch import Tensor

from tdenet.pipeline.checks import check_unaligned_pair
from tdenet.scores import Search
from tdenet.tasks.devices.frames import DeviceFrames, spread_evenly
from tdenet.tasks.sync.features import RATE

_CHECKED_FRAMES = 32  # Of each pair. They vote, and more seldom change the outcome.


def check_devices(frames: DeviceFrames, names: list[str]) -> tuple[Tensor, list[str]]:
    """Whether each device has the opposite polarity to most others, and the warnings."""
    is_opposite, copies = torch.full((frames.count, frames.count), torch.nan), []
    for a, b in itertools.combinations(range(frames.count), 2):
        if len(times := spread_evenly(frames.shared_times(a, b), _CHECKED_FRAMES)):
            pairs = frames.read_pair(a, b, times)
            is_inverted, is_identical = check_unaligned_pair(pairs, Search(RATE, frames.max_delay))
            is_opposite[a, b] = is_opposite[b, a] = is_inverted
            if is_identical:
                copies.append(f"{names[a]} and {names[b]} are identical")
    # Sound cannot tell which half is the wrong way round, so a tie goes against the later device.
    inverted = torch.zeros(frames.count, dtype=torch.bool)
    for device in reversed(range(frames.count)):
        disagrees = (is_opposite[device] - inverted.float()).abs()
        inverted[device] = disagrees.nanmean() > 0.5
    warnings = [
        f"{names[row]} has inverted polarity, which is allowed for"
        for row in inverted.nonzero()[:, 0].tolist()
    ]
    return inverted, warnings + copies[:1]
