"""When the direct sound of one source reaches each device, from all pairs' cross-correlations.

A pair's highest peak is often the direct sound at one device and a reflection at the other. But
with the others lined up, what all of one device's pairs have in common is its own room response,
and the direct sound is the first peak of that.
"""

import torch
from torch import Tensor

from tdenet.ops.curves import moving_max

_ROUNDS = 2  # Each device is placed again this often, since the others move too.
# A peak must stand this many deviations high in half of a device's pairs. Chance reaches 2.5.
_MIN_DEVIATIONS = 3.5
# An earlier peak is the direct sound if it has the higher of these shares of the highest in all
# pairs. Between them, it may be the floor's reflection at the other devices, and the arrival is
# left unknown. Chosen on simulated meetings.
_DOUBTFUL_SHARE, _DIRECT_SHARE = 0.45, 0.7
# It must be this many times as high as its mirror image, since a pitch makes side lobes in pairs.
_MIRROR_FACTOR = 1.5
_MIN_LEAD, _MAX_LEAD = 8, 400  # In samples at 16 kHz: from a peak's own width, to 8 m of detour.
_MIN_DEVICES = 3  # With fewer, no pair checks another.


def direct_arrivals(curves: Tensor, count: int) -> Tensor:
    """Arrivals `(count,)` in samples from any moment, or NaN, from `(pairs, lags)` at 16 kHz.

    The pairs are (0, 1), (0, 2), ... (1, 2), ..., and all zero where nothing is known.
    """
    table = _pair_table(curves, count)
    arrivals = max((_from_origin(table, n) for n in range(count)), key=lambda a: _fit(table, a))
    for _ in range(_ROUNDS):
        for device in range(count):
            arrivals[device] = _strongest_arrival(_aligned_pairs(table, arrivals, device))
    heard = arrivals.isfinite().nonzero()[:, 0].tolist()
    leads = [_direct_lead(_aligned_pairs(table, arrivals, n), int(arrivals[n])) for n in heard]
    arrivals[heard] -= torch.tensor(leads)
    if arrivals.isfinite().sum() < _MIN_DEVICES:
        return torch.full_like(arrivals, torch.nan)
    return arrivals - arrivals.nanmedian()


def _pair_table(curves: Tensor, count: int) -> Tensor:
    """`(count, count, lags)` in deviations: entry `(a, b)` peaks at b's arrival less a's."""
    # Each arrival is rounded to a sample, so a peak may lie one beside their difference.
    deviations = moving_max(curves, 1) / curves.square().mean(-1, keepdim=True).sqrt()
    deviations += 0.01 * curves / curves.amax(-1, keepdim=True)  # It breaks the ties.
    table = curves.new_full((count, count, curves.shape[-1]), torch.nan)
    first, second = torch.triu_indices(count, count, 1)
    table[first, second], table[second, first] = deviations, deviations.flip(-1)
    return table


def _from_origin(table: Tensor, origin: int) -> Tensor:
    """The arrivals that the highest peaks of one device's pairs imply."""
    arrivals = table[origin].nan_to_num().argmax(-1).float() - table.shape[-1] // 2
    arrivals[table[origin, :, 0].isnan()] = torch.nan
    arrivals[origin] = 0
    return arrivals


def _fit(table: Tensor, arrivals: Tensor) -> float:
    """The steered response: the sum over the pairs, at the delays that `arrivals` imply."""
    lags = arrivals - arrivals[:, None] + table.shape[-1] // 2
    return float(_at_lags(table, lags[..., None]).nansum())


def _aligned_pairs(table: Tensor, arrivals: Tensor, device: int) -> Tensor:
    """`(others, lags)`: the pairs of `device`, over its own arrival. NaN where unknown."""
    return _at_lags(table[:, device], torch.arange(table.shape[-1]) - arrivals[:, None])


def _strongest_arrival(pairs: Tensor) -> float:
    """Where the lower median of a device's aligned pairs peaks, or NaN if it has no peak."""
    is_checked = pairs.isfinite().sum(0) >= _MIN_DEVICES - 1
    height, place = (pairs.nanmedian(0).values.nan_to_num() * is_checked).max(0)
    return float(place - pairs.shape[-1] // 2) if height > _MIN_DEVIATIONS else torch.nan


def _at_lags(table: Tensor, lags: Tensor) -> Tensor:
    """NaN for a lag that is unknown, or beyond the search."""
    is_inside = (lags >= 0) & (lags < table.shape[-1])
    return table.gather(-1, lags.where(is_inside, 0).long()).where(is_inside, torch.nan)


def _direct_lead(pairs: Tensor, arrival: int) -> float:
    """The samples by which a peak in all of a device's aligned pairs precedes `arrival`, or NaN."""
    place = arrival + pairs.shape[-1] // 2
    heights = pairs[:, place]
    if heights.isfinite().sum() < _MIN_DEVICES - 1:
        return 0.0
    common = pairs[heights.isfinite()].amin(0).nan_to_num()
    leads = torch.arange(_MIN_LEAD, _MAX_LEAD)
    earlier, mirrored = (_at_lags(common, place + sign * leads) for sign in (-1, 1))
    shares = earlier / heights.nanmedian()
    is_peak = earlier >= _at_lags(moving_max(common, _MIN_LEAD), place - leads)
    is_peak &= earlier > (_MIRROR_FACTOR * mirrored.nan_to_num()).clamp(min=_MIN_DEVIATIONS)
    if (is_direct := is_peak & (shares > _DIRECT_SHARE)).any():
        return float(leads[is_direct].max())
    return torch.nan if (is_peak & (shares > _DOUBTFUL_SHARE)).any() else 0.0
