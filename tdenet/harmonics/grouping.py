"""From the maxima of the joint parameter space to sources."""

from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.harmonics.base import PitchLocalizer, Sources

HARMONICS = 16
"""The most that a source has: up to 2 kHz for a voice at 125 Hz."""
# A partial is tried as each of this many first harmonics. More find a source whose lowest are
# covered, and invite subharmonics.
_ANCHOR_ORDERS = 5
# How far a partial's power must be above the noise to count, and to be a source on its own. Lower
# values recall fainter sources, and make false ones of noise.
_MIN_SALIENCE, _MIN_LONE_SALIENCE = 5.0, 60.0
_DYNAMIC_RANGE = 3e-5  # 45 dB under the strongest partial, a maximum is only the filters' leakage.
# How far a harmonic may be from its multiple of f0: in hertz, plus a share of its frequency for
# glides. More joins different sources; less splits one.
_TOLERANCE_HZ, _TOLERANCE_SHARE = 7.0, 0.006
_RESOLUTION_HZ = 35.0  # Partials closer than about a band cover each other.
# What a missing harmonic costs, as a share of the strongest. It costs a share of that if another
# partial covers its place. One under a tenth of the strongest counts as missing.
_GAP_PENALTY, _COVERED_DISCOUNT, _MISSING_SHARE = 0.7, 0.15, 0.1
_MIN_FIT = 0.3  # A partial that fits a series less well is left for other sources.
# A partial is a side lobe of a member if its power is within this margin of what the beam pattern,
# plus this leakage, predicts. Higher values hide a weak source beside a strong one.
_SIDE_LOBE_MARGIN, _LEAKAGE = 1.5, 0.12
_OUTLIER_HZ = 3  # A harmonic this far from its multiple of f0 counts half in the final fit.
_REFINING_HARMONICS = 4  # The strongest and highest refine a direction.


class Partials(NamedTuple):
    """Each `(frames, partials, ...)`. One with no power is an empty place."""

    frequencies: Tensor
    vectors: Tensor
    power: Tensor
    floor: Tensor
    """The power of the noise around it."""
    cross: Tensor
    """`(..., pairs)`: its cross-spectra."""


class _Hypotheses(NamedTuple):
    """For `(frames, anchors, orders)`: a partial, the anchor, taken as a given harmonic."""

    f0: Tensor
    harmonics: Tensor
    """`(..., partials)`: the harmonic that each partial is nearest to, counted from 0."""
    fit: Tensor
    """`(..., partials)`: from 0 to 1, how well its frequency and its direction agree."""
    is_near: Tensor
    """`(..., partials)`: whether it would cover that harmonic."""


def group_partials(localizer: PitchLocalizer, partials: Partials) -> Sources:
    """Take the harmonic series that explains the most, set its partials aside, and repeat.

    Any partial may be one of the first few harmonics of a source in its own direction. The paper
    takes the lowest partial as f0, which fails wherever another source covers that one.
    """
    frequencies, _, power, floor, _ = partials
    rows = torch.arange(len(power), device=power.device)
    salience = power / (floor + _DYNAMIC_RANGE * power[:, :1] + 1e-14)
    weight = power**0.25 * (salience > _MIN_SALIENCE)
    beams = _beam_patterns(localizer, partials)
    are_close = (frequencies[:, None] - frequencies[..., None]).abs() < _RESOLUTION_HZ
    f0, harmonics, fit, is_near = _hypotheses(frequencies, beams)
    is_covered = _best_gains(harmonics, (is_near * (weight > 0)[:, None, None]).float()) > 0
    low, high = localizer.f0_range
    is_allowed = (f0 > 0.97 * low) & (f0 < 1.03 * high)  # An f0 on the limit may measure past it.

    found = []
    for _ in range(localizer.sources):
        gains = _best_gains(harmonics, fit * weight[:, None, None])
        scores = _series_scores(gains, is_covered) * (is_allowed & (weight > 0)[..., None])
        score, best = scores.flatten(1).max(-1)
        anchor, order = best // _ANCHOR_ORDERS, best % _ANCHOR_ORDERS
        best_fit = fit[rows, anchor, order]
        members = _best_partials(harmonics[rows, anchor, order], best_fit * weight)
        membership = best_fit.gather(1, members) * (gains[rows, anchor, order] > 0)
        membership = membership * (membership > _MIN_FIT)
        is_series = membership.count_nonzero(-1) > 1
        exists = (score > 0) & (is_series | (salience[rows, anchor] > _MIN_LONE_SALIENCE))
        found.append((members, membership, anchor, exists))
        if not exists.any() and len(found) > 1:
            found += found[-1:] * (localizer.sources - len(found))
            break
        # A partial goes if it is a member, or only a side lobe or a second maximum of one.
        member_power = power.gather(1, members) * (membership > 0)
        close_power = member_power[..., None] * are_close[rows[:, None], members]
        side_lobes = beams[rows, anchor].clamp(min=0) + _LEAKAGE
        explained = (close_power * side_lobes[:, None]).amax(1)
        weight = weight * (power > _SIDE_LOBE_MARGIN * explained)

    members, membership, anchor, exists = (torch.stack(p, dim=1) for p in zip(*found, strict=True))
    frames = exists.nonzero()[:, 0]
    their_partials = Partials(*(part[frames] for part in partials))
    sources = _fit_sources(
        localizer, their_partials, members[exists], membership[exists], anchor[exists]
    )
    return Sources(*(_scattered(part, exists) for part in sources))


def _beam_patterns(localizer: PitchLocalizer, partials: Partials) -> Tensor:
    """`(frames, i, j)`: the beam towards partial i, at the frequency and direction of partial j."""
    delays = partials.vectors @ localizer.array.baselines.T
    angular_frequencies = 2 * torch.pi * partials.frequencies[:, None, :, None]
    return ((delays[:, :, None] - delays[:, None]) * angular_frequencies).cos_().mean(-1)


def _hypotheses(frequencies: Tensor, beams: Tensor) -> _Hypotheses:
    f0 = frequencies[..., None] / torch.arange(1, _ANCHOR_ORDERS + 1, device=frequencies.device)
    others, anchors = frequencies[:, None, None], frequencies[..., None, None]
    orders = (others / f0[..., None]).round().clamp(1, HARMONICS + 1)
    misfit = others - orders * f0[..., None]
    # An error of 2 Hz in the anchor grows with the harmonic that is predicted from it.
    tolerance = _TOLERANCE_HZ + _TOLERANCE_SHARE * others + 2 * orders * f0[..., None] / anchors
    frequency_fit = (-0.5 * (misfit / tolerance).square()).clamp(min=-30).exp()
    direction_fit = beams.clamp(min=0)[:, :, None] ** 4
    is_near = misfit.abs() < _RESOLUTION_HZ
    return _Hypotheses(f0, orders.long() - 1, frequency_fit * direction_fit, is_near)


def _best_gains(harmonics: Tensor, gains: Tensor) -> Tensor:
    """For each harmonic, the largest of the `gains` `(..., partials)` that are nearest to it."""
    best = gains.new_zeros(*gains.shape[:-1], HARMONICS + 1)
    return best.scatter_reduce_(-1, harmonics, gains, "amax")[..., :-1]


def _best_partials(harmonics: Tensor, gains: Tensor) -> Tensor:
    """For each harmonic, the partial of `(frames, partials)` that `_best_gains` takes."""
    is_nearest = harmonics[:, None] == torch.arange(HARMONICS, device=harmonics.device)[:, None]
    return gains[:, None].where(is_nearest, -1).argmax(-1)


def _series_scores(gains: Tensor, is_covered: Tensor) -> Tensor:
    """The best sum of the first harmonics. Each gap has a penalty, which rules out subharmonics."""
    top = gains.amax(-1, keepdim=True)
    penalty = _GAP_PENALTY * top * torch.where(is_covered, _COVERED_DISCOUNT, 1.0)
    is_missing = gains < _MISSING_SHARE * top
    return (gains - (penalty - gains).clamp(min=0) * is_missing).cumsum(-1).amax(-1)


def _fit_sources(
    localizer: PitchLocalizer,
    partials: Partials,
    members: Tensor,
    membership: Tensor,
    anchor: Tensor,
) -> Sources:
    """A source for each row, from its `members` `(sources, harmonics)` among the partials."""
    rows = torch.arange(len(members), device=members.device)
    frequencies, power = partials.frequencies.gather(1, members), partials.power.gather(1, members)
    orders = torch.arange(1, HARMONICS + 1, device=members.device)

    def least_squares_f0(weights: Tensor) -> Tensor:
        return (weights * orders * frequencies).sum(-1) / (weights * orders**2).sum(-1)

    weights = membership.square() * power
    f0 = least_squares_f0(weights)
    for _ in range(2):  # Reweighting keeps a stray partial from pulling it.
        misfit = (frequencies - orders * f0[:, None]) / _OUTLIER_HZ
        f0 = least_squares_f0(weights / (1 + misfit.square()))
    strongest = (weights * orders).topk(_REFINING_HARMONICS).indices
    cross = partials.cross[rows[:, None], members.gather(1, strongest)]
    cross = cross * membership.gather(1, strongest)[..., None].square()
    vectors = partials.vectors[rows, anchor]
    vectors = localizer.refine_directions(vectors, frequencies.gather(1, strongest), cross)
    return Sources(f0, vectors, (2 * power).sqrt() * (membership > 0))


def _scattered(values: Tensor, exists: Tensor) -> Tensor:
    """`values` at the places where `exists` `(frames, sources)` is true, and NaN elsewhere."""
    blank = values.new_full((*exists.shape, *values.shape[1:]), torch.nan)
    return blank.index_put_((exists,), values)
