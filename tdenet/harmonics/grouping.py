"""From the maxima of the joint parameter space to sources."""

from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.harmonics.base import PitchLocalizer, Sources

HARMONICS = 16
_ANCHOR_ORDERS = 5
_SALIENCE, _LONE_SALIENCE = 5.0, 60.0
_RANGE = 3e-5
_SPREAD_HZ, _SPREAD = 7.0, 0.006
_MISSING, _BAND_HZ = 0.7, 35.0


class Partials(NamedTuple):
    """Each `(frames, partials, ...)`. One with no power is an empty place."""

    frequencies: Tensor
    vectors: Tensor
    power: Tensor
    floor: Tensor
    """The power of the noise around it."""
    cross: Tensor
    """`(..., pairs)`: its cross-spectra."""


def group(localizer: PitchLocalizer, partials: Partials) -> Sources:
    """Take the harmonic series that explains the most, set its partials aside, and repeat.

    Any partial may be one of the first few harmonics of a source in its own direction. The paper
    takes the lowest partial as f0, which fails wherever another source covers that one.
    """
    frequencies, vectors, power, floor, _ = partials
    rows, (low, high) = torch.arange(len(power), device=power.device), localizer.f0_range
    salience = power / (floor + _RANGE * power[:, :1] + 1e-14)
    weight = power**0.25 * (salience > _SALIENCE)
    # The beam towards partial i, at the frequency and direction of partial j, as (frames, i, j).
    delays = vectors @ localizer.array.baselines.T
    lobes = (
        ((delays[:, :, None] - delays[:, None]) * (2 * torch.pi * frequencies[:, None, :, None]))
        .cos_()
        .mean(-1)
    )
    is_near = (frequencies[:, None] - frequencies[..., None]).abs() < _BAND_HZ

    f0 = frequencies[..., None] / torch.arange(1, _ANCHOR_ORDERS + 1, device=power.device)
    orders = (frequencies[:, None, None] / f0[..., None]).round().clamp(1, HARMONICS + 1)
    misfit = frequencies[:, None, None] - orders * f0[..., None]
    spread = (
        _SPREAD_HZ
        + _SPREAD * frequencies[:, None, None]
        + 2 * orders * f0[..., None] / frequencies[..., None, None]
    )
    fit = (-0.5 * (misfit / spread).square()).clamp(min=-30).exp() * lobes.clamp(min=0)[
        :, :, None
    ] ** 4
    slots = orders.long() - 1
    is_covered = _best(slots, ((misfit.abs() < _BAND_HZ) * (weight > 0)[:, None, None]).float()) > 0
    is_allowed = (f0 > 0.97 * low) & (f0 < 1.03 * high)

    found = []
    for _ in range(localizer.sources):
        gains = _best(slots, fit * weight[:, None, None])
        scores = _score(gains, is_covered) * (is_allowed & (weight > 0)[..., None])
        score, best = scores.flatten(1).max(-1)
        anchor, order = best // _ANCHOR_ORDERS, best % _ANCHOR_ORDERS
        own_fit = fit[rows, anchor, order]
        members = _owners(slots[rows, anchor, order], own_fit * weight)
        belongs = own_fit.gather(1, members) * (gains[rows, anchor, order] > 0)
        belongs = belongs * (belongs > 0.3)
        is_real = (score > 0) & (
            (belongs.count_nonzero(-1) > 1) | (salience[rows, anchor] > _LONE_SALIENCE)
        )
        found.append((members, belongs, anchor, is_real))
        if not is_real.any() and len(found) > 1:
            found += found[-1:] * (localizer.sources - len(found))
            break
        # A partial goes if it is a member, or only a side lobe or a second sight of one.
        echo = (power.gather(1, members) * (belongs > 0))[..., None] * is_near[
            rows[:, None], members
        ]
        echo = (echo * (lobes[rows, anchor].clamp(min=0) + 0.12)[:, None]).amax(1)
        weight = weight * (power > 1.5 * echo)
    members, belongs, anchor, is_real = (
        torch.stack(part, dim=1) for part in zip(*found, strict=True)
    )
    frames = is_real.nonzero()[:, 0]
    real = _sources(
        localizer,
        Partials(*(part[frames] for part in partials)),
        members[is_real],
        belongs[is_real],
        anchor[is_real],
    )
    blanks = (x.new_full((*is_real.shape, *x.shape[1:]), torch.nan) for x in real)
    return Sources(
        *(blank.index_put_((is_real,), x) for blank, x in zip(blanks, real, strict=True))
    )


def _best(slots: Tensor, gains: Tensor) -> Tensor:
    """For each harmonic, the largest of `gains` `(..., partials)` in its slot."""
    tops = gains.new_zeros(*gains.shape[:-1], HARMONICS + 1)
    return tops.scatter_reduce_(-1, slots, gains, "amax")[..., :-1]


def _owners(slots: Tensor, gains: Tensor) -> Tensor:
    """For each harmonic, the partial of `(frames, partials)` that `_best` takes."""
    is_in_slot = slots[:, None] == torch.arange(HARMONICS, device=slots.device)[:, None]
    return gains[:, None].where(is_in_slot, -1).argmax(-1)


def _score(gains: Tensor, is_covered: Tensor) -> Tensor:
    """The best sum of the first harmonics. Each gap has a price, which rules out subharmonics."""
    top = gains.amax(-1, keepdim=True)
    price = _MISSING * top * torch.where(is_covered, 0.15, 1.0)
    return (gains - (price - gains).clamp(min=0) * (gains < 0.1 * top)).cumsum(-1).amax(-1)


def _sources(
    localizer: PitchLocalizer, partials: Partials, members: Tensor, belongs: Tensor, anchor: Tensor
) -> Sources:
    rows = torch.arange(len(members), device=members.device)
    frequencies, power = (
        part.gather(1, members) for part in (partials.frequencies, partials.power)
    )
    orders = torch.arange(1, HARMONICS + 1, device=members.device)
    trust = belongs.square() * power
    f0 = (trust * orders * frequencies).sum(-1) / (trust * orders**2).sum(-1)
    for _ in range(2):
        weights = trust / (1 + ((frequencies - orders * f0[:, None]) / 3).square())
        f0 = (weights * orders * frequencies).sum(-1) / (weights * orders**2).sum(-1)
    strongest = (trust * orders).topk(4).indices
    cross = (
        partials.cross[rows[:, None], members.gather(1, strongest)]
        * belongs.gather(1, strongest)[..., None].square()
    )
    vectors = localizer.sharpen(
        partials.vectors[rows, anchor], frequencies.gather(1, strongest), cross
    )
    return Sources(f0, vectors, (2 * power).sqrt() * (belongs > 0))
