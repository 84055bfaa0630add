"""Frames of all devices at the same moments, by the clocks that `sync` found."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tdenet.tasks.sync.audio import StoredAudio
from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.features import HOP, RATE

# A frame lasts this long, or this many of the largest delays. A longer one finds fainter sounds,
# and more often holds two sources.
FRAME_S, _DELAYS_PER_FRAME = 0.5, 4
# At most five minutes are compared, which bounds the time taken. An event needs a run of frames.
_RUN_FRAMES, _MAX_RUNS = 10, 60


def spread_evenly(times: Tensor, limit: int) -> Tensor:
    """At most `limit` of `times`, from the first to the last."""
    if len(times) <= limit:
        return times
    return times[torch.linspace(0, len(times) - 1, limit).round().long()]


class DeviceFrames:
    """Past five minutes, the busiest stretches stand for all."""

    def __init__(
        self, devices: Sequence[StoredAudio], clocks: Sequence[Clock], max_delay: float
    ) -> None:
        self._timed = list(zip(devices, clocks, strict=True))
        self.count, self.max_delay = len(devices), max_delay
        self.length = round(max(FRAME_S, _DELAYS_PER_FRAME * max_delay) * RATE)
        self.times = self._choose_times()
        """`(frames,)`: the centres, on the reference clock."""
        self.is_recording = torch.stack([self._has_frames(*timed) for timed in self._timed], dim=1)
        """`(frames, devices)`"""
        self.is_inverted = torch.zeros(self.count, dtype=torch.bool)
        """The devices whose frames are turned over as they are read."""

    def shared_times(self, first: int, second: int) -> Tensor:
        return self.times[self.is_recording[:, first] & self.is_recording[:, second]]

    def read(self, number: int, times: Tensor, *, whitened: bool = False) -> Tensor:
        """The frames `(times, length)` of one device, at the rate of the reference clock."""
        device, clock = self._timed[number]
        series, step = device.whitened if whitened else device.samples, 1 + clock.drift
        starts = clock.from_reference(times) * RATE - step * self.length / 2
        frames = torch.stack([series.interpolate(n, step, self.length) for n in starts.tolist()])
        return -frames if self.is_inverted[number] else frames

    def read_pair(self, first: int, second: int, times: Tensor) -> Tensor:
        """`(times, 2, length)`"""
        return torch.stack([self.read(first, times), self.read(second, times)], dim=1)

    def _has_frames(self, device: StoredAudio, clock: Clock) -> Tensor:
        half, own_times = self.length / RATE / 2, clock.from_reference(self.times)
        return (own_times >= half) & (own_times <= device.duration - half)

    def _choose_times(self) -> Tensor:
        """Runs of adjacent frames, spread over the time in which at least two devices record."""
        frame = self.length / RATE
        begins = sorted(clock.to_reference(0.0) for _, clock in self._timed)
        ends = sorted(clock.to_reference(device.duration) for device, clock in self._timed)
        count = max(int((ends[-2] - begins[1] - 2e-3) / frame), 1)
        first = begins[1] + frame / 2 + 1e-3  # The millisecond keeps rounding within the audio.
        times = first + frame * torch.arange(count, dtype=torch.float64)
        if count <= _RUN_FRAMES * _MAX_RUNS:
            return times
        runs = times[: count // _RUN_FRAMES * _RUN_FRAMES].view(-1, _RUN_FRAMES)
        return torch.cat([max(part, key=self._activity) for part in runs.tensor_split(_MAX_RUNS)])

    def _activity(self, run: Tensor) -> float:
        """How strong the onsets are, in all devices together."""
        total = 0.0
        for device, clock in self._timed:
            start = round(clock.from_reference(float(run[0])) * RATE / HOP)
            total += float(device.onsets.read(start, len(run) * self.length // HOP).norm())
        return total
