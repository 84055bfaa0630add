"""The layout of unsynchronised devices, from when each of them heard the same sounds."""

from typing import NamedTuple

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.heads.bundle import Bundle, State
from tdenet.ops.layout import distance_matrix, mds

_STARTS, _PARENTS, _ROUNDS, _SEARCH_EVENTS = 48, 8, 5, 48
_SCALES = (0.1, 0.03, 0.008, 0.002)  # Of the robust loss, in turn, as shares of the layout's size.
_LEAST_ERROR_M = 0.004
_FIXED, _KEPT_SHARE = 1e-6, 0.75
_RIVAL_NATS, _SAME = 3.0, 0.015


class Layout(NamedTuple):
    """In metres and seconds, in float64. Positions are fixed up to a rotation and a reflection."""

    positions: Tensor
    """`(devices, dims)`"""
    offsets: Tensor
    """`(devices,)`: what each clock adds to an arrival at time zero, less what the first adds."""
    drifts: Tensor
    """`(devices,)`: what each adds a second, likewise."""
    sources: Tensor
    """`(events, dims)`"""
    uncertainty: float
    """The standard deviation of the least sure distance; infinite if nothing checks the layout."""


def layout_from_extremes(
    least: Tensor, most: Tensor, dims: int, speed: float = SPEED_OF_SOUND
) -> Layout:
    """The closed form of Hon et al. from `(devices, devices)` extreme delays, NaN where unknown.

    The distance of a missing pair is taken from the shortest way through the others.
    """
    gaps = (speed * (most - least) / 2).double().nan_to_num(nan=torch.inf).clamp(min=1e-3)
    around = torch.from_numpy(shortest_path(gaps.numpy(), directed=False))
    distances = torch.where(gaps.isfinite(), gaps, around).nan_to_num(posinf=0).fill_diagonal_(0)
    offsets = from_differences((most + least).double() / 2)
    return Layout(mds(distances, dims), offsets, 0 * offsets, torch.zeros(0, dims), torch.inf)


def from_differences(differences: Tensor, weights: Tensor | None = None) -> Tensor:
    """The values `(n,)`, starting with 0, whose `value[j] − value[i]` fit entry `(i, j)` best."""
    weights = (
        (differences.isfinite() * (1.0 if weights is None else weights))
        .to(differences)
        .nan_to_num()
    )
    laplacian = weights.sum(0).diag() - weights
    values = torch.linalg.pinv(laplacian) @ (weights * differences.nan_to_num()).sum(0)
    return values - values[0]


def fit_layout(
    arrivals: Tensor,
    dims: int = 2,
    *,
    times: Tensor | None = None,
    drift_spread: Tensor | float = 0.0,
    is_synchronised: bool = False,
    speed: float = SPEED_OF_SOUND,
) -> Layout:
    """Fit devices, sources and clocks together, under a robust loss, from starts around MDS.

    No source need be in line with any pair. With `dims` 2, the sources may be above the devices.

    Args:
        arrivals: `(events, devices)`: when each device heard each event by its own clock, in
            seconds from any moment, or NaN. Some may be wrong.
        dims: 2 or 3.
        times: `(events,)`: when each event took place, if the clocks may drift.
        drift_spread: The expected size of each drift, such as 30e-6.
        is_synchronised: The clocks have no offsets.
        speed: Of sound, in metres a second.
    """
    arrivals = torch.as_tensor(arrivals, dtype=torch.float64, device="cpu")
    if arrivals.ndim != 2 or dims not in (2, 3):
        raise TdenetError(
            "fit_layout needs arrivals of the shape (events, devices), and 2 or 3 dims"
        )
    is_shared = arrivals.isfinite().sum(-1) > 1
    if not arrivals[is_shared].isfinite().any(0).all():
        raise TdenetError("every device must share an event with another")
    times = (
        torch.zeros(len(arrivals)).double()
        if times is None
        else torch.as_tensor(times).cpu().double()
    )
    arrivals, times = arrivals[is_shared], times[is_shared]
    arrivals = arrivals - arrivals.nanmean(-1, keepdim=True)
    delays = arrivals[:, None] - arrivals[..., None]
    start = layout_from_extremes(
        delays.nanquantile(0.02, 0), delays.nanquantile(0.98, 0), dims, speed
    )

    generator, size = (
        torch.Generator().manual_seed(0),
        float(distance_matrix(start.positions).max()),
    )
    prior = torch.zeros(arrivals.shape[1], 5, dtype=torch.float64)
    prior[:, :dims], prior[:, 3] = start.positions, speed * start.offsets * (not is_synchronised)
    spread = torch.full_like(prior, size / 3 + _FIXED)
    spread[:, dims:3], spread[:, 3] = _FIXED, _FIXED if is_synchronised else size / 3 + _FIXED
    spread[:, 4] = speed * torch.as_tensor(drift_spread).cpu() + _FIXED**2
    middle = times.mean()

    def bundle(events: Tensor | slice) -> Bundle:
        return Bundle(speed * arrivals[events], (times - middle)[events], prior, spread, dims == 2)

    some = torch.randperm(len(arrivals), generator=generator)[:_SEARCH_EVENTS]
    rivals = _search(bundle(some), prior, spread, size, generator)
    whole, state = bundle(slice(None)), State(rivals[:1], torch.zeros(0))
    for share in _SCALES:  # The devices stay, and every event finds its place.
        state = whole.descend(whole.seat(state, share * size, generator), share * size, 8)._replace(
            devices=rivals[:1]
        )
    state = whole.descend(state, _SCALES[-1] * size, 15)
    state, uncertainty = _polish(whole, state, dims, _SCALES[-1] * size)
    [devices], [events] = state
    disagreement = (distance_matrix(rivals[..., :3]) - distance_matrix(devices[:, :3])).abs().max()
    drifts = (devices[:, 4] - devices[0, 4]) / speed
    offsets = (devices[:, 3] - devices[0, 3]) / speed - drifts * middle
    return Layout(
        devices[:, :dims],
        offsets,
        drifts,
        events[:, :dims],
        max(uncertainty, float(disagreement) / 2),
    )


def _search(
    bundle: Bundle, prior: Tensor, spread: Tensor, size: float, generator: torch.Generator
) -> Tensor:
    """The devices `(rivals, devices, 5)` of the best fit, and of those that are nearly as good.

    Each round shakes the best fits so far, and descends under an ever sharper loss. A start first
    sees only some of the events, so that some starts escape the wrong ones.
    """

    def draw(*shape: int) -> Tensor:
        return torch.rand(_STARTS, *shape, generator=generator, dtype=prior.dtype)

    fits, costs = prior[None], torch.tensor([torch.inf])
    for number in range(_ROUNDS):
        devices = fits[torch.arange(_STARTS) % min(_PARENTS, len(fits))]
        # Extreme delays make distances too short.
        devices[..., :3] *= 1 + 0.4 * draw(1, 1) if number == 0 else 0.85 + 0.3 * draw(1, 1)
        shake = (
            torch.randn(devices.shape, generator=generator)
            * spread
            * draw(1, 1)
            * draw(len(prior), 1)
        )
        state = State(devices + 0.7 * shake, torch.zeros(0))
        counts = (draw(len(bundle.known), 1) < _KEPT_SHARE).double()
        for share in _SCALES[number % 2 :]:
            state = bundle.seat(state, share * size, generator)
            state = bundle.descend(state, share * size, 10, counts if share > 0.01 else 1.0)
        state = bundle.descend(state, _SCALES[-1] * size, 10)
        costs, order = torch.cat([costs, bundle.cost(state, _SCALES[-1] * size)]).sort()
        fits = torch.cat([fits, state.devices])[order]
        shapes = distance_matrix(fits[..., :3]).flatten(1)
        is_copy = (torch.cdist(shapes, shapes, p=torch.inf) < _SAME * size).tril(-1)
        is_settled = is_copy[:, 0].sum() > _STARTS // 4
        fits, costs = fits[~is_copy.any(-1)], costs[~is_copy.any(-1)]
        if is_settled:
            break
    return fits[costs < costs[0] + _RIVAL_NATS]


def _polish(bundle: Bundle, state: State, dims: int, scale: float) -> tuple[State, float]:
    """Descend at the scale of the misfits; also return the deviation of the least sure distance."""
    count = state.devices.shape[1]
    spare = int((bundle.known.sum(-1) - dims - 1).clamp(min=0).sum()) - (dims + 1) * (count - 1)
    if spare <= 0:
        return state, torch.inf
    for _ in range(3):
        typical = float(bundle.misfits(state)[0, bundle.known].abs().quantile(0.7))
        scale = 2 * max(typical * (int(bundle.known.sum()) / spare) ** 0.5, _LEAST_ERROR_M / 2)
        state = bundle.descend(state, scale, steps=15)
    first, second = torch.combinations(torch.arange(count)).T
    along = torch.nn.functional.normalize(
        state.devices[0, first, :3] - state.devices[0, second, :3]
    )
    slopes = torch.zeros(len(first), count, 5, dtype=torch.float64)
    slopes[torch.arange(len(first)), first, :3] = along
    slopes[torch.arange(len(first)), second, :3] = -along
    variances = (slopes.flatten(1) @ bundle.covariance(state, scale)[0] * slopes.flatten(1)).sum(-1)
    return state, float(variances.max().sqrt())
