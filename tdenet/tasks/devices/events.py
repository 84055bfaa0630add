"""From the delays of pairs to events: a source at one place, and when each device heard it."""

import torch
from torch import Tensor

# How far the delays around a triangle may be from adding up to zero: two samples, or 4 cm. More
# lets chance peaks in; less loses real ones in noise.
_CLOSURE_S = 1.2e-4
# Frames are of one source if this share of their arrivals agree to 7 cm, which lets a head move.
_SAME_PLACE_S, _SAME_PLACE_SHARE = 2e-4, 0.75
# A source that returns later is a new event, since the clocks have drifted meanwhile.
_MAX_PAUSE_S = 8.0


def frame_arrivals(delays: Tensor) -> Tensor:
    """Arrivals `(frames, devices)` that the pairs' `(frames, devices, devices)` agree on, or NaN.

    Delays of one source add up to zero around each triangle of devices, and chance peaks do not.
    """
    count = delays.shape[-1]
    arrivals = torch.where(torch.eye(count, dtype=torch.bool), 0.0, delays)  # From each device.
    best = torch.full_like(delays[:, 0], torch.nan)
    support = torch.zeros(len(delays), dtype=torch.long)
    for origin in range(count):
        own = arrivals[:, origin]
        gaps = delays - (own[:, None] - own[..., None])
        closes = gaps.abs() < _CLOSURE_S
        agreeing = closes.sum(1)
        is_checked = agreeing > 1  # The pair with the origin closes by itself.
        is_checked[:, origin] = is_checked.sum(-1) > 2
        averaged = own + (gaps.nan_to_num() * closes).sum(1) / (agreeing + 1)
        score = (agreeing * is_checked).sum(-1) * is_checked[:, origin]
        best[score > support] = averaged.masked_fill(~is_checked, torch.nan)[score > support]
        support = support.maximum(score)
    return best


def merge_frames(arrivals: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Join frames, near in time, whose arrivals differ by a constant. Return arrivals and times."""
    events: list[list[int]] = []
    for frame in arrivals.isfinite().any(-1).nonzero()[:, 0].tolist():
        recent = (e for e in reversed(events) if times[frame] - times[e[-1]] < _MAX_PAUSE_S)
        alike = (e for e in recent if _is_same_place(arrivals[frame], arrivals[e[-1]]))
        if event := next(alike, None):
            arrivals[frame] -= (arrivals[frame] - arrivals[event[-1]]).nanmedian()
            event.append(frame)
        else:
            events.append([frame])
    # A frame on its own is more often a reflection or a mixture than a short sound is.
    lasting = [event for event in events if len(event) > 1]
    events = lasting if len(lasting) > 2 * arrivals.shape[1] else events
    merged = [arrivals[event].nanquantile(0.5, dim=0) for event in events]
    centres = [times[event].mean() for event in events]
    return (torch.stack(merged), torch.stack(centres)) if events else (arrivals[:0], times[:0])


def _is_same_place(first: Tensor, second: Tensor) -> bool:
    gaps = first - second
    near = (gaps - gaps.nanmedian()).abs() < _SAME_PLACE_S
    return int(near.sum()) >= max(3, _SAME_PLACE_SHARE * int(gaps.isfinite().sum()))
