"""Cutting a scene into events: stretches in which one source sounds from one place."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional as F

from tdenet.io.progress import track
from tdenet.tasks.devices.frames import DeviceFrames
from tdenet.tasks.sync.features import RATE

# A frame belongs to an event if their cross-correlations, reflections and all, have this cosine in
# the median pair. Those of different places have under 0.1.
_SAME_PLACE_COSINE = 0.2
# A source that returns later is a new event, since the clocks have drifted meanwhile.
_MAX_PAUSE_S = 8.0


class Event(NamedTuple):
    times: list[float]
    """The centres of its frames."""
    curves: Tensor
    """`(pairs, lags)`: the sums of their cross-correlations, a sample apart and centred on zero.

    The pairs are (0, 1), (0, 2), ... (1, 2), ..., and zero where a device was not recording.
    """


def find_events(frames: DeviceFrames) -> Iterator[Event]:
    """Each event, once it has ended."""
    open_events: list[Event] = []
    for row, time in enumerate(track(frames.times.tolist(), "Comparing devices")):
        curves = _cross_correlations(frames, row)
        if not curves.any():
            continue
        cosines = [_median_cosine(curves, event.curves) for event in open_events]
        if max(cosines, default=0) > _SAME_PLACE_COSINE:
            event = open_events[cosines.index(max(cosines))]
            event.times.append(time)
            event.curves.add_(curves)
        else:
            open_events.append(Event([time], curves))
        yield from (event for event in open_events if time - event.times[-1] > _MAX_PAUSE_S)
        open_events = [event for event in open_events if time - event.times[-1] <= _MAX_PAUSE_S]
    yield from open_events


def _cross_correlations(frames: DeviceFrames, row: int) -> Tensor:
    """`(pairs, lags)` of one frame, whitened."""
    time, reach = frames.times[row : row + 1], round(frames.max_delay * RATE)
    size = next_fast_len(frames.length + reach, real=True)
    waves = torch.cat([frames.read(number, time, whitened=True) for number in range(frames.count)])
    spectra = torch.fft.rfft(waves * frames.is_recording[row, :, None], size)
    first, second = torch.triu_indices(frames.count, frames.count, 1)
    curves = torch.fft.irfft(spectra[second] * spectra[first].conj(), size)
    return torch.cat([curves[:, -reach:], curves[:, : reach + 1]], dim=-1)


def _median_cosine(first: Tensor, second: Tensor) -> float:
    """Over the pairs that both have."""
    cosines = F.cosine_similarity(first, second, dim=-1)
    return float(cosines[cosines != 0].median().nan_to_num())
