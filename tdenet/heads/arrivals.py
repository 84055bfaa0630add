"""When the direct sound of one source reaches each device, from all pairs' cross-correlations.

A pair's highest peak is often the direct sound at one device and a reflection at the other. So the
highest peaks only line the devices up. Their room responses are then estimated together, and the
direct sound is the first peak of each.
"""

import torch
from torch import Tensor

from tdenet.heads.responses import room_responses
from tdenet.ops.curves import moving_max, peak

_ROUNDS = 2  # Each device is placed again this often, since the others move too.
# A peak must stand this many deviations high in half of a device's pairs. Chance reaches 2.5.
_MIN_DEVIATIONS = 3.5
# The first peak that has the higher of these shares of a response's highest is the direct sound.
# If one between them comes earlier, either may be, and the arrival is left unknown. In simulated
# meetings, that leaves two arrivals in a thousand wrong, and two in a hundred unknown.
_DOUBTFUL_SHARE, _DIRECT_SHARE = 0.28, 0.5
# A peak's ringing ends where it falls below this share, which is safely under the doubtful one.
_RINGING_SHARE = 0.2
# In samples at 16 kHz: from a full band's peak, to one of 500 Hz. Beyond lies the floor's echo.
_MIN_PEAK_RADIUS, _MAX_PEAK_RADIUS = 3, 32
_RESPONSE_LENGTH = 2048  # 64 ms to each side. With half of it, more reflections stay unexplained.
_MIN_DEVICES = 3  # With fewer, no pair checks another.


def direct_arrivals(curves: Tensor, count: int) -> Tensor:
    """Arrivals `(count,)` in samples from any moment, or NaN, from `(pairs, lags)` at 16 kHz.

    The pairs are (0, 1), (0, 2), ... (1, 2), ..., and all zero where nothing is known.
    """
    correlations = _pair_table(curves, count)
    arrivals = _strongest_arrivals(_in_deviations(correlations))
    if arrivals.isfinite().sum() >= _MIN_DEVICES:
        delays = arrivals - arrivals[:, None]
        lags = torch.arange(_RESPONSE_LENGTH) + (curves.shape[-1] // 2 - _RESPONSE_LENGTH // 2)
        lined_up = _at_lags(correlations, lags + delays[..., None]).nan_to_num()
        arrivals += _first_peaks(room_responses(lined_up)) - _RESPONSE_LENGTH // 2
    if arrivals.isfinite().sum() < _MIN_DEVICES:
        return torch.full_like(arrivals, torch.nan)
    return arrivals - arrivals.nanmedian()


def _pair_table(curves: Tensor, count: int) -> Tensor:
    """`(count, count, lags)`: entry `(a, b)` peaks at b's arrival less a's."""
    table = curves.new_zeros(count, count, curves.shape[-1])
    first, second = torch.triu_indices(count, count, 1)
    table[first, second], table[second, first] = curves, curves.flip(-1)
    return table


def _in_deviations(curves: Tensor) -> Tensor:
    """NaN for a curve that is all zero."""
    # Each arrival is rounded to a sample, so a peak may lie one beside their difference.
    deviations = moving_max(curves, 1) / curves.square().mean(-1, keepdim=True).sqrt()
    return deviations + 0.01 * curves / curves.amax(-1, keepdim=True)  # It breaks the ties.


def _strongest_arrivals(table: Tensor) -> Tensor:
    """`(devices,)`: the path to each device that its pairs agree on best, direct or not."""
    devices = range(len(table))
    arrivals = max((_from_origin(table, n) for n in devices), key=lambda a: _fit(table, a))
    for _ in range(_ROUNDS):
        for device in devices:
            arrivals[device] = _strongest_arrival(_aligned_pairs(table, arrivals, device))
    return arrivals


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


def _first_peaks(responses: Tensor) -> Tensor:
    """`(devices,)`: where each of `(devices, lags)` begins, or NaN if that is in doubt."""
    shares = responses / responses.amax(-1, keepdim=True)
    is_peak = (shares >= moving_max(shares, _peak_radius(responses))) & (shares > _DOUBTFUL_SHARE)
    first = is_peak.byte().argmax(-1)
    around = shares.gather(-1, (first[:, None] + torch.arange(-1, 2)) % shares.shape[-1])
    return (first - 1 + peak(around)).where(around[:, 1] > _DIRECT_SHARE, torch.nan)


def _peak_radius(responses: Tensor) -> int:
    """How far one path rings, in samples: the longer, the narrower the sound's band is."""
    pulse = torch.fft.irfft(torch.fft.rfft(responses).abs().mean(0))[:_MAX_PEAK_RADIUS]
    is_high = pulse > _RINGING_SHARE * pulse[0]
    return max(int((is_high * torch.arange(len(pulse))).max()), _MIN_PEAK_RADIUS)
