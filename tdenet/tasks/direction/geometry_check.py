"""Whether the delays in a recording fit the geometry that was given, and if not, what would.

The times at which the strongest sound reaches the microphones are found with no geometry at all.
Only then are they compared with those of a plane wave.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.heads.direction import DirectionHead
from tdenet.ops.correlation import OVERSAMPLE, all_pair_spectra
from tdenet.ops.curves import peak, sample
from tdenet.ops.spectra import lag_curve
from tdenet.scores import Search

_MAX_SCALE = 3  # The delays are searched up to this many times the array's longest.
# In less time, reflections do not average out. More microphones than these take too long.
_MIN_SECONDS, _MAX_MICROPHONES = 0.4, 32
# The times are trusted if this share of the pairs peak at them: at least so high against their own
# best, and at so many deviations of chance. Lower values warn of reflections.
_AGREEING_SHARE, _MIN_HEIGHT_SHARE, _MIN_DEVIATIONS = 0.9, 0.7, 6.0
# If some direction has this share of their response, the array may just have heard two sources.
_EXPLAINED_SHARE = 0.92
_SHRUNK_SCALE = 0.85  # That direction's delays may be this much shorter, as in reverberation.
# A plane wave fits if it leaves under this share of the aperture, as the RMS over the microphones.
# A source two apertures away leaves half of that. A cure must cut the misfit by this factor.
_MAX_MISFIT_SHARE, _CURE_FACTOR = 0.05, 2.5
# Delays are too long from this scale, which heat and housings do not reach, and too short under the
# next, which reverberation does not. The longest must also be off by these many seconds.
_LONG_SCALE, _LONG_EXCESS_S, _SHORT_SCALE, _SHORT_EXCESS_S = 1.08, 2e-5, 0.7, 1e-4
_MAX_PERMUTED = 7  # Up to this many microphones, all 5,040 orders are tried.


class Misfit(NamedTuple):
    """What does not fit."""

    warning: str
    spoils_answer: bool


def find_misfit(
    excerpt: Tensor, head: DirectionHead, search: Search, numbers: Sequence[int]
) -> Misfit | None:
    """Check `(microphones, time)`, whose channels have these `numbers` in the input."""
    if excerpt.shape[-1] < _MIN_SECONDS * search.rate or len(excerpt) > _MAX_MICROPHONES:
        return None
    times = _unexplained_times(excerpt, head, search)
    if times is None:
        return None
    # In metres, along the axes that the array spans.
    paths = (times.mean() - times).cpu().double() * head.speed
    coordinates = (head.offsets @ head.axes[: head.rank].T).cpu().double()
    [misfit], [scale] = _fit_plane_waves(paths[None], coordinates)
    if misfit > _MAX_MISFIT_SHARE * head.aperture:
        return Misfit(_order_warning(paths, coordinates, float(misfit), numbers), True)
    return _scale_misfit(float(scale), head)


def _unexplained_times(excerpt: Tensor, head: DirectionHead, search: Search) -> Tensor | None:
    """Arrival times `(microphones,)` in seconds, if they are clear and no direction has them."""
    max_delay, step = _MAX_SCALE * head.max_delay, 1 / (OVERSAMPLE * search.rate)
    cross, chance = all_pair_spectra(excerpt, search.rate, max_delay, search.band)
    reach = round(max_delay / step)
    curves = lag_curve(cross, reach, OVERSAMPLE)  # (microphones, microphones, lags)
    first, second = head.pairs.T
    pair_curves = curves[first, second]

    # Each microphone's row of peaks is a guess at all the times.
    guesses = peak(curves) - reach
    heights = sample(pair_curves, (guesses[:, second] - guesses[:, first]).T + reach)
    best = heights.sum(0).argmax()
    lags, heights = guesses[best], heights[:, best]
    needed = (_MIN_HEIGHT_SHARE * pair_curves.amax(-1)).clamp(min=_MIN_DEVIATIONS * chance)
    if (heights > needed).float().mean() < _AGREEING_SHARE:
        return None

    points = torch.cat([head.grid.points, _SHRUNK_SCALE * head.grid.points])
    response = sample(pair_curves, head.baselines @ points.T / step + reach).sum(0)
    return None if response.amax() > _EXPLAINED_SHARE * heights.sum() else lags * step


def _fit_plane_waves(paths: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """The RMS misfit `(n,)` of `(n, microphones)`, and the scale of the wave that fits best."""
    vectors = paths @ coordinates.pinverse().T
    return (paths - vectors @ coordinates.T).square().mean(-1).sqrt(), vectors.norm(dim=-1)


def _order_warning(
    paths: Tensor, coordinates: Tensor, misfit: float, numbers: Sequence[int]
) -> str:
    count, problem = len(paths), f"the delays miss the geometry by {1000 * misfit:.0f} mm"
    exchanges = [
        [{a: b, b: a}.get(n, n) for n in range(count)]
        for a, b in itertools.combinations(range(count), 2)
    ]
    others = list(itertools.permutations(range(count))) if count <= _MAX_PERMUTED else exchanges
    for orders in map(torch.tensor, (exchanges, others)):
        misfits, scales = _fit_plane_waves(paths[orders], coordinates)
        misfits = misfits.masked_fill(scales > _LONG_SCALE, torch.inf)
        if misfits.min() < misfit / _CURE_FACTOR:
            order = [numbers[n] for n in orders[misfits.argmin()]]
            moved = [number for number, new in zip(numbers, order, strict=True) if number != new]
            cure = "channels {} and {} exchanged".format(*moved) if len(moved) == 2 else None
            return (
                f"{problem}; they would fit with {cure or 'the channels in another order'}, "
                f"as by --channels {','.join(map(str, order))}"
            )
    return f"{problem}; check the positions and their order, or for a near source use locate"


def _scale_misfit(scale: float, head: DirectionHead) -> Misfit | None:
    """`scale` is the length of the direction's part within the array's span, which is at most 1."""
    parts = (head.grid.points @ head.axes[: head.rank].T).norm(dim=-1)
    longest_delay = head.aperture / head.speed
    stretch = scale / float(parts.max())
    if stretch > _LONG_SCALE and (stretch - 1) * longest_delay > _LONG_EXCESS_S:
        return Misfit(
            f"the delays exceed the geometry; they would fit one at least {stretch:.2f} times "
            "as large, or slower sound",
            spoils_answer=stretch > float(head.stretches.max()),
        )
    shortest = float(parts.min())
    if scale < _SHORT_SCALE * shortest and (shortest - scale) * longest_delay > _SHORT_EXCESS_S:
        other = "faster sound" if head.resolves_elevation else "another elevation"
        return Misfit(
            f"the delays fall short of the geometry; they would fit one {scale / shortest:.2f} "
            f"times as large, or {other}",
            spoils_answer=head.resolves_elevation,  # The azimuth is the same at any elevation.
        )
    return None
