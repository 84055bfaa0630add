"""Bundle adjustment: fitting devices, sources, offsets and drifts to arrival times at once.

Everything is in metres and float64, and several starts are fitted side by side. Event k reaches
device m at

    |source_k − device_m| + emission_k + offset_m + drift_m · time_k

An event's unknowns touch no other event, so each step solves for the devices alone (the Schur
complement), and its cost grows with the number of events only linearly.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

# The columns of a device's parameters, after x and y, and their number.
HEIGHT, OFFSET, DRIFT, DEVICE_PARAMETERS = 2, 3, 4, 5
_EMISSION, _EVENT_PARAMETERS = 3, 4  # An event's.

# The prior's deviation of a source from the devices' centre. It is about a large room, and only
# keeps a source whose distance the arrivals cannot tell from running off.
_SOURCE_DEVIATION_M = 8.0
# Over a flat layout, the sources' heights differ as those of people's mouths do.
_HEIGHT_DEVIATION_M = 0.3
# Nothing is known of when a sound began: this only keeps the equations regular.
_EMISSION_DEVIATION_M = 1e4

# Random places tried for each event. More escape more local minima, at a linear cost.
_CANDIDATES = 300
# Their deviation is 0.5 to 2.5 times the layout's radius: among the devices, and around them.
_MIN_CANDIDATE_SCALE, _CANDIDATE_SCALE_RANGE = 0.5, 2
# Candidates stay off a flat layout's plane, in which the height has no gradient.
_FIRST_HEIGHT_M, _MIN_HEIGHT_M = 0.5, 0.05

# Levenberg-Marquardt's damping starts near Gauss-Newton. It falls after a step that lowers the
# cost and rises after any other, by unequal factors, so that it does not swing between two values.
_FIRST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 1e-2, 0.2, 6.0
_DAMPING_RANGE = (1e-9, 1e3)  # Wide enough not to bind, and narrow enough to come back from.


class Parameters(NamedTuple):
    """The unknowns, for each start."""

    devices: Tensor
    """`(starts, devices, 5)`: x, y, z, the offset and the drift."""
    events: Tensor = torch.zeros(0)
    """`(starts, events, 4)`: x, y, z and the emission. Empty before `initialise_events`."""


class BundleAdjustment:
    """`arrivals` `(events, devices)` is NaN where unknown, and `times` `(events,)` in seconds.

    The devices have a Gaussian prior of mean `prior` and of `deviation`, both `(devices, 5)`.
    With `is_flat`, the sources are expected at about one height above them. Residuals are under
    a Cauchy loss, in which those beyond `scale` metres count less and less.
    """

    def __init__(
        self, arrivals: Tensor, times: Tensor, prior: Tensor, deviation: Tensor, is_flat: bool
    ) -> None:
        self.known = arrivals.isfinite()
        self._arrivals, self._times, self._is_flat = arrivals.nan_to_num(), times, is_flat
        self._device_prior, self._device_precision = prior, deviation**-2
        height = _HEIGHT_DEVIATION_M if is_flat else _SOURCE_DEVIATION_M
        event_deviation = [_SOURCE_DEVIATION_M, _SOURCE_DEVIATION_M, height, _EMISSION_DEVIATION_M]
        self._event_precision = prior.new_tensor(event_deviation) ** -2

    def residuals(self, fit: Parameters) -> Tensor:
        """`(starts, events, devices)`, and zero where nothing is known."""
        paths = torch.cdist(fit.events[..., :3], fit.devices[..., :3])
        predicted = paths + fit.events[..., _EMISSION, None]
        return (predicted - self._synchronised_arrivals(fit.devices)) * self.known

    def cost(self, fit: Parameters, scale: float, weights: Tensor | float = 1.0) -> Tensor:
        """The negative log-posterior `(starts,)`, in nats."""
        data = (_cauchy_loss(self.residuals(fit), scale) * weights).sum((1, 2))
        devices = (fit.devices - self._device_prior).square() * self._device_precision
        events = (fit.events - self._event_prior(fit.events)).square() * self._event_precision
        return data + (devices.sum((1, 2)) + events.sum((1, 2))) / 2

    def initialise_events(
        self, fit: Parameters, scale: float, generator: torch.Generator
    ) -> Parameters:
        """Move each event to the best of many random places, if that beats where it is."""
        events = []
        for start, devices in enumerate(fit.devices):
            current = fit.events[start] if len(fit.events) else None
            places = self._candidates(devices, current, generator)
            paths = torch.cdist(places, devices[None, :, :3])
            # Each device implies an emission for each place. At the right place, they agree.
            implied = self._synchronised_arrivals(devices[None])[0, :, None] - paths
            implied = implied.masked_fill(~self.known[:, None], torch.nan)
            emissions = implied.nanmedian(-1, keepdim=True).values
            best = _cauchy_loss(implied - emissions, scale).nansum(-1).argmin(-1)
            candidates = torch.cat([places, emissions], dim=-1)
            events.append(candidates[torch.arange(len(best)), best])
        return Parameters(fit.devices, torch.stack(events))

    def minimise(
        self, fit: Parameters, scale: float, steps: int, weights: Tensor | float = 1.0
    ) -> Parameters:
        """Take Levenberg-Marquardt steps. `weights` `(starts, events, 1)` may leave events out."""
        cost = self.cost(fit, scale, weights)
        damping = torch.full_like(cost, _FIRST_DAMPING)
        for _ in range(steps):
            trial, _ = self._step(fit, scale, damping.view(-1, 1, 1, 1) / scale**2, weights)
            trial_cost = self.cost(trial, scale, weights)
            is_better = trial_cost < cost
            fit = Parameters(
                trial.devices.where(is_better.view(-1, 1, 1), fit.devices),
                trial.events.where(is_better.view(-1, 1, 1), fit.events),
            )
            cost = cost.fmin(trial_cost)
            damping = damping * torch.where(is_better, _DAMPING_FALL, _DAMPING_RISE)
            damping = damping.clamp(*_DAMPING_RANGE)
        return fit

    def covariance(self, fit: Parameters, scale: float) -> Tensor:
        """`(starts, devices * 5, devices * 5)`, for errors whose deviation is `scale / √2`."""
        _, precision = self._step(fit, scale, damping=torch.zeros(()), event_weights=1.0)
        return torch.linalg.inv(precision)

    def _synchronised_arrivals(self, devices: Tensor) -> Tensor:
        """`(starts, events, devices)`: the arrivals, less each clock's offset and drift."""
        offsets, drifts = devices[:, None, :, OFFSET], devices[:, None, :, DRIFT]
        return self._arrivals - offsets - drifts * self._times[:, None]

    def _event_prior(self, events: Tensor) -> Tensor:
        """`(starts, 1, 4)`: the origin, or over a flat layout the events' own mean height."""
        prior = torch.zeros_like(events[:, :1])
        if self._is_flat:
            prior[:, 0, HEIGHT] = events[..., HEIGHT].mean(-1)
        return prior

    def _candidates(
        self, devices: Tensor, events: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Places `(events, candidates, 3)` for one start: where each event is, then random ones."""
        radius = devices[:, :3].square().sum(-1).mean().sqrt()
        places = torch.randn(_CANDIDATES, 3, generator=generator, dtype=devices.dtype)
        shares = torch.rand(_CANDIDATES, 1, generator=generator)
        places *= radius * (_MIN_CANDIDATE_SCALE + _CANDIDATE_SCALE_RANGE * shares)
        if self._is_flat and events is None:
            places[:, HEIGHT] = _FIRST_HEIGHT_M
        elif self._is_flat and events is not None:
            places[:, HEIGHT] = events[:, HEIGHT].mean().abs() + _MIN_HEIGHT_M
        places = places.expand(len(self._times), -1, -1)
        return places if events is None else torch.cat([events[:, None, :3], places], dim=1)

    def _step(
        self, fit: Parameters, scale: float, damping: Tensor, event_weights: Tensor | float
    ) -> tuple[Parameters, Tensor]:
        """Where a damped Gauss-Newton step leads, and the precision of the devices' parameters.

        In the subscripts, s is the start, k the event, m and n devices, and i and j parameters.
        """
        starts, device_count, _ = fit.devices.shape
        residuals = self.residuals(fit)
        # The Cauchy loss, as iteratively reweighted least squares.
        weights = 2 * event_weights * self.known / (scale**2 + residuals.square())

        towards_source = fit.events[:, :, None, :3] - fit.devices[:, None, :, :3]
        towards_source = F.normalize(towards_source, dim=-1)
        ones = torch.ones_like(towards_source[..., :1])
        times = ones * self._times[:, None, None]
        event_jacobian = torch.cat([towards_source, ones], dim=-1)
        device_jacobian = torch.cat([-towards_source, ones, times], dim=-1)
        weighted_event = weights[..., None] * event_jacobian
        weighted_device = weights[..., None] * device_jacobian

        event_hessian = weighted_event.mT @ event_jacobian + self._event_precision.diag()
        event_hessian = event_hessian + damping * torch.eye(_EVENT_PARAMETERS)
        device_hessian = torch.einsum("skmi,skmj->smij", weighted_device, device_jacobian)
        device_hessian = device_hessian + self._device_precision.diag_embed()
        device_hessian = device_hessian + damping * torch.eye(DEVICE_PARAMETERS)
        coupling = torch.einsum("skmi,skmj->skimj", weighted_event, device_jacobian).flatten(-2)
        event_gradient = (weighted_event * residuals[..., None]).sum(2)
        event_gradient += self._event_precision * (fit.events - self._event_prior(fit.events))
        device_gradient = (weighted_device * residuals[..., None]).sum(1)
        device_gradient += self._device_precision * (fit.devices - self._device_prior)

        # Eliminate the events. The last column carries the gradient along.
        right_sides = torch.cat([coupling, event_gradient[..., None]], dim=-1)
        solved = torch.linalg.solve(event_hessian, right_sides)
        eliminated = coupling.flatten(1, 2).mT @ solved.flatten(1, 2)
        identity = torch.eye(device_count).to(device_hessian)
        block_diagonal = torch.einsum("smij,mn->sminj", device_hessian, identity)
        block_diagonal = block_diagonal.reshape(starts, DEVICE_PARAMETERS * device_count, -1)
        precision = block_diagonal - eliminated[..., :-1]

        device_step = torch.linalg.solve(
            precision, eliminated[..., -1] - device_gradient.flatten(1)
        )
        event_step = -solved[..., -1] - (solved[..., :-1] @ device_step[:, None, :, None])[..., 0]
        devices = fit.devices + device_step.view_as(fit.devices)
        return Parameters(devices, fit.events + event_step), precision


def _cauchy_loss(residuals: Tensor, scale: float) -> Tensor:
    return (residuals / scale).square().log1p()
