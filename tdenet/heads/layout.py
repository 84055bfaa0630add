"""The layout of unsynchronised devices, from when each of them heard the same sounds."""

from typing import NamedTuple

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor
from torch.nn import functional as F

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import TdenetError
from tdenet.heads.bundle import DEVICE_PARAMETERS, DRIFT, OFFSET, BundleAdjustment, Parameters
from tdenet.ops.layout import distance_matrix, mds

# The cost has many local minima. Each round of the search fits this many starts, made by perturbing
# the best few fits so far. More of either finds the true layout more often, and takes longer.
_STARTS, _ROUNDS = 48, 5
# Those best few. Fewer would all lie in one basin; more would waste starts on poor fits.
_PARENTS = 8
# The search sees only this many events, so that its time does not grow with the recording.
_SEARCH_EVENTS = 48
# The search ends early once this many starts have reached the best fit.
_SETTLED_STARTS = _STARTS // 4
# Extreme delays make distances too short, so the first round scales the layout by 1 to 1.4. Later
# rounds go either way, by 0.85 to 1.15. Each is the least factor, and the range above it.
_FIRST_STRETCH, _LATER_STRETCH = (1, 0.4), (0.85, 0.3)
# The most that a start is moved, in deviations of the prior. More would forget its parent.
_PERTURBATION = 0.7

# The scales of the robust loss, in turn, as shares of the layout's size. A wide loss has few
# minima, and a narrow one ignores wrong arrivals.
_LOSS_SCALES = (0.1, 0.03, 0.008, 0.002)
# Above this scale the loss cannot tell wrong arrivals, so each start sees only a share of the
# events, and some starts escape the wrong ones.
_COARSE_SCALE, _KEPT_SHARE = 0.01, 0.75
# Levenberg-Marquardt steps at a scale. Few do where another scale follows.
_SEARCH_STEPS, _EVENT_STEPS, _FINAL_STEPS = 10, 8, 15

# The extreme delays are these quantiles, since the very extremes are often wrong arrivals.
_EXTREME_QUANTILES = (0.02, 0.98)
# No distance is taken as less, since the search for shortest paths reads zero as no link.
_MIN_DISTANCE_M = 1e-3
# The deviation of a prior that holds its parameter in place.
_FIXED = 1e-6
# Two fits whose distances agree within this share of the layout's size are one.
_SAME_SHARE = 0.015
# A fit within this of the best cost, odds of 20 to 1, may be the true one and adds to the doubt.
_ALTERNATIVE_NATS = 3.0

# The last fit takes its scale from the residuals, and they from it, so it is done a few times.
_RESCALINGS = 3
# Of absolute Gaussian errors, this quantile is about the deviation. Outliers hardly move it.
_DEVIATION_QUANTILE = 0.7
# The narrowest loss, a fifth of a sample at 16 kHz. Below it, a fit is only close by chance.
_MIN_SCALE_M = 0.004
_JACKKNIFE_GROUPS = 24  # Each costs a refit. Up to so many places are left out one at a time.
_SAME_PLACE_M = 0.3  # About as far as a seated talker moves.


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
    measured = (speed * (most - least) / 2).double()
    measured = measured.nan_to_num(nan=torch.inf).clamp(min=_MIN_DISTANCE_M)
    detours = torch.from_numpy(shortest_path(measured.numpy(), directed=False))
    distances = torch.where(measured.isfinite(), measured, detours)
    distances = distances.nan_to_num(posinf=0).fill_diagonal_(0)
    offsets = from_differences((most + least).double() / 2)
    no_drifts, no_sources = 0 * offsets, torch.zeros(0, dims)
    return Layout(mds(distances, dims), offsets, no_drifts, no_sources, torch.inf)


def from_differences(differences: Tensor, weights: Tensor | None = None) -> Tensor:
    """The values `(n,)`, starting with 0, whose `value[j] − value[i]` fit entry `(i, j)` best."""
    weights = differences.isfinite() * (1.0 if weights is None else weights)
    weights = weights.to(differences).nan_to_num()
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
    times = torch.zeros(len(arrivals)) if times is None else torch.as_tensor(times)
    arrivals, times = arrivals[is_shared], times.cpu().double()[is_shared]
    arrivals = arrivals - arrivals.nanmean(-1, keepdim=True)
    delays = arrivals[:, None] - arrivals[..., None]
    least, most = (delays.nanquantile(quantile, 0) for quantile in _EXTREME_QUANTILES)
    start = layout_from_extremes(least, most, dims, speed)
    size = float(distance_matrix(start.positions).max())
    prior, deviation = _prior(start, size, drift_spread, is_synchronised, speed)
    middle = times.mean()  # Around it, an offset and a drift are independent.

    def problem_of(events: Tensor | slice) -> BundleAdjustment:
        paths, centred_times = speed * arrivals[events], times[events] - middle
        return BundleAdjustment(paths, centred_times, prior, deviation, is_flat=dims == 2)

    generator = torch.Generator().manual_seed(0)
    subset = torch.randperm(len(arrivals), generator=generator)[:_SEARCH_EVENTS]
    alternatives = _search(problem_of(subset), prior, deviation, size, generator)
    problem = problem_of(slice(None))
    fit = _fit_all_events(problem, alternatives[:1], size, generator)
    fit, uncertainty = _refit_at_noise_scale(problem, fit, dims)

    [devices], [events] = fit
    differences = distance_matrix(alternatives[..., :3]) - distance_matrix(devices[:, :3])
    uncertainty = max(uncertainty, float(differences.abs().max()) / 2)
    drifts = (devices[:, DRIFT] - devices[0, DRIFT]) / speed
    offsets = (devices[:, OFFSET] - devices[0, OFFSET]) / speed - drifts * middle
    return Layout(devices[:, :dims], offsets, drifts, events[:, :dims], uncertainty)


def _prior(
    start: Layout, size: float, drift_spread: Tensor | float, is_synchronised: bool, speed: float
) -> tuple[Tensor, Tensor]:
    """The mean and the deviation `(devices, 5)`, by which `start` may be a third off."""
    count, dims = start.positions.shape
    mean = torch.zeros(count, DEVICE_PARAMETERS, dtype=torch.float64)
    deviation = torch.full_like(mean, size / 3 + _FIXED)
    mean[:, :dims] = start.positions
    deviation[:, dims:3] = _FIXED
    if is_synchronised:
        deviation[:, OFFSET] = _FIXED
    else:
        mean[:, OFFSET] = speed * start.offsets
    deviation[:, DRIFT] = speed * torch.as_tensor(drift_spread).cpu() + _FIXED**2
    return mean, deviation


def _search(
    problem: BundleAdjustment,
    prior: Tensor,
    deviation: Tensor,
    size: float,
    generator: torch.Generator,
) -> Tensor:
    """The devices `(fits, devices, 5)` of the best fit, and of those that are nearly as good.

    Each round perturbs the best fits so far, and minimises under an ever narrower loss.
    """

    def uniform(*shape: int) -> Tensor:
        return torch.rand(_STARTS, *shape, generator=generator, dtype=prior.dtype)

    finest = _LOSS_SCALES[-1] * size
    fits, costs = prior[None], torch.tensor([torch.inf])
    for number in range(_ROUNDS):
        devices = fits[torch.arange(_STARTS) % min(_PARENTS, len(fits))]
        least_stretch, stretch_range = _LATER_STRETCH if number else _FIRST_STRETCH
        devices[..., :3] *= least_stretch + stretch_range * uniform(1, 1)
        # Some starts move far and some little, and so do the devices of one start.
        noise = torch.randn(devices.shape, generator=generator) * deviation
        noise = noise * uniform(1, 1) * uniform(len(prior), 1)
        fit = Parameters(devices + _PERTURBATION * noise)
        is_kept = (uniform(len(problem.known), 1) < _KEPT_SHARE).double()

        # Every other round skips the widest loss, which tends to lead all starts to one minimum.
        for share in _LOSS_SCALES[number % 2 :]:
            weights = is_kept if share > _COARSE_SCALE else 1.0
            fit = problem.initialise_events(fit, share * size, generator)
            fit = problem.minimise(fit, share * size, _SEARCH_STEPS, weights)
        fit = problem.minimise(fit, finest, _SEARCH_STEPS)

        costs, order = torch.cat([costs, problem.cost(fit, finest)]).sort()
        fits = torch.cat([fits, fit.devices])[order]
        distances = distance_matrix(fits[..., :3]).flatten(1)
        is_same = torch.cdist(distances, distances, p=torch.inf) < _SAME_SHARE * size
        repeats_better = is_same.tril(-1)
        is_distinct = ~repeats_better.any(-1)
        fits, costs = fits[is_distinct], costs[is_distinct]
        if repeats_better[:, 0].sum() > _SETTLED_STARTS:
            break
    return fits[costs < costs[0] + _ALTERNATIVE_NATS]


def _fit_all_events(
    problem: BundleAdjustment, devices: Tensor, size: float, generator: torch.Generator
) -> Parameters:
    """Place every event while `devices` `(1, devices, 5)` stay, and then let all move."""
    fit = Parameters(devices)
    for share in _LOSS_SCALES:
        fit = problem.initialise_events(fit, share * size, generator)
        fit = Parameters(devices, problem.minimise(fit, share * size, _EVENT_STEPS).events)
    return problem.minimise(fit, _LOSS_SCALES[-1] * size, _FINAL_STEPS)


def _refit_at_noise_scale(
    problem: BundleAdjustment, fit: Parameters, dims: int
) -> tuple[Parameters, float]:
    """Minimise at the scale of the residuals. Also return the least sure distance's deviation."""
    device_count, arrival_count = fit.devices.shape[1], int(problem.known.sum())
    # An event has a place and an emission, and each device but the first a place and an offset.
    unknowns = dims + 1
    spare_arrivals = int((problem.known.sum(-1) - unknowns).clamp(min=0).sum())
    degrees_of_freedom = spare_arrivals - unknowns * (device_count - 1)
    if degrees_of_freedom <= 0:
        return fit, torch.inf
    for _ in range(_RESCALINGS):
        residuals = problem.residuals(fit)[0, problem.known]
        typical = float(residuals.abs().quantile(_DEVIATION_QUANTILE))
        noise = typical * (arrival_count / degrees_of_freedom) ** 0.5
        scale = max(2 * noise, _MIN_SCALE_M)
        fit = problem.minimise(fit, scale, _FINAL_STEPS)
    deviation = _largest_distance_deviation(fit.devices[0], problem.covariance(fit, scale)[0])
    return fit, max(deviation, _largest_influence(problem, fit, scale))


def _largest_influence(problem: BundleAdjustment, fit: Parameters, scale: float) -> float:
    """The most that a distance changes when a few places are left out, as in a jackknife.

    A wrong arrival may bend the layout until it fits, and then shows in no residual. A source that
    sounds again from the same place repeats it, so all events of a place go together.
    """
    is_same_place = distance_matrix(fit.events[0, :, :3]) < _SAME_PLACE_M
    _, places = is_same_place.byte().argmax(-1).unique(return_inverse=True)
    groups = places % _JACKKNIFE_GROUPS
    weights = (groups != groups.unique()[:, None]).double()[..., None]
    copies = Parameters(*(part.expand(len(weights), -1, -1) for part in fit))
    refitted = problem.minimise(copies, scale, _FINAL_STEPS, weights)
    changes = distance_matrix(refitted.devices[..., :3]) - distance_matrix(fit.devices[..., :3])
    return float(changes.abs().max())


def _largest_distance_deviation(devices: Tensor, covariance: Tensor) -> float:
    """Propagate the covariance of `(devices, 5)` to the distance of each pair."""
    first, second = torch.combinations(torch.arange(len(devices))).T
    along = F.normalize(devices[first, :3] - devices[second, :3])
    pairs = torch.arange(len(first))
    jacobian = devices.new_zeros(len(pairs), *devices.shape)
    jacobian[pairs, first, :3] = along
    jacobian[pairs, second, :3] = -along
    jacobian = jacobian.flatten(1)
    variances = (jacobian @ covariance * jacobian).sum(-1)
    return float(variances.max().sqrt())
