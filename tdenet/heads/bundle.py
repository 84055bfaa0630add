"""Fitting devices, sources, offsets and drifts to arrival times at once, from several starts.

Everything is in metres and float64. Event k reaches device m at

    |source_k − device_m| + emission_k + offset_m + drift_m · time_k

An event's unknowns touch no other event, so each step solves for the devices alone (the Schur
complement), and its cost grows with the number of events only linearly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SOURCE_SPREAD, _HEIGHT_SPREAD = 8.0, 0.3
_SEATS = 300


class State(NamedTuple):
    """Of every start."""

    devices: Tensor
    """`(starts, devices, 5)`: x, y, z, the offset and the drift."""
    events: Tensor
    """`(starts, events, 4)`: x, y, z and the emission. Empty until they are seated."""


class Bundle:
    """`arrivals` `(events, devices)` is NaN where unknown, and `times` `(events,)` in seconds.

    The devices are expected near `prior`, within `spread`, both `(devices, 5)`.
    With `is_flat`, the sources are expected at about one height above them.
    """

    def __init__(
        self, arrivals: Tensor, times: Tensor, prior: Tensor, spread: Tensor, is_flat: bool
    ) -> None:
        self._arrivals, self.known, self._times = arrivals.nan_to_num(), arrivals.isfinite(), times
        self._prior, self._stiffness, self._is_flat = prior, spread**-2, is_flat
        height = _HEIGHT_SPREAD if is_flat else _SOURCE_SPREAD
        self._event_stiffness = (
            prior.new_tensor([_SOURCE_SPREAD, _SOURCE_SPREAD, height, 1e4]) ** -2
        )

    def misfits(self, state: State) -> Tensor:
        """`(starts, events, devices)`, and zero where nothing is known."""
        paths = torch.cdist(state.events[..., :3], state.devices[..., :3])
        return (paths + state.events[..., 3:] - self._clocked(state.devices)) * self.known

    def _clocked(self, devices: Tensor) -> Tensor:
        return (
            self._arrivals - devices[:, None, :, 3] - devices[:, None, :, 4] * self._times[:, None]
        )

    def _event_prior(self, events: Tensor) -> Tensor:
        height = events[..., 2].mean(-1) * self._is_flat
        return height[:, None, None] * torch.eye(4).to(events)[2]

    def cost(self, state: State, scale: float, counts: Tensor | float = 1.0) -> Tensor:
        """`(starts,)` in nats. Misfits beyond `scale` count less and less, as Cauchy's do."""
        data = (self.misfits(state) / scale).square().log1p().mul(counts).sum((1, 2))
        devices = ((state.devices - self._prior).square() * self._stiffness).sum((1, 2))
        events = (state.events - self._event_prior(state.events)).square() * self._event_stiffness
        return data + (devices + events.sum((1, 2))) / 2

    def seat(self, state: State, scale: float, generator: torch.Generator) -> State:
        """Move each event to the best of many random places, if that beats where it is."""
        seated, (devices, events) = [], state
        for start, own in enumerate(devices):
            size = own[:, :3].square().sum(-1).mean().sqrt()
            places = torch.randn(_SEATS, 3, generator=generator, dtype=own.dtype)
            places *= size * (0.5 + 2 * torch.rand(_SEATS, 1, generator=generator))
            if self._is_flat:
                places[:, 2] = events[start, :, 2].mean().abs() + 0.05 if len(events) else 0.5
            places = places.expand(len(self._times), -1, -1)
            if len(events):
                places = torch.cat([events[start, :, None, :3], places], dim=1)
            gaps = self._clocked(own[None])[0, :, None] - torch.cdist(places, own[None, :, :3])
            gaps = gaps.masked_fill(~self.known[:, None], torch.nan)
            emissions = gaps.nanmedian(-1, keepdim=True).values
            best = ((gaps - emissions) / scale).square().log1p().nansum(-1).argmin(-1)
            seated.append(torch.cat([places, emissions], dim=-1)[torch.arange(len(best)), best])
        return State(devices, torch.stack(seated))

    def descend(
        self, state: State, scale: float, steps: int, counts: Tensor | float = 1.0
    ) -> State:
        """Levenberg and Marquardt's steps. `counts` `(starts, events, 1)` may leave events out."""
        cost = self.cost(state, scale, counts)
        damping = torch.full_like(cost, 1e-2)
        for _ in range(steps):
            trial = self._step(state, scale, damping.view(-1, 1, 1, 1) / scale**2, counts)[0]
            trial_cost = self.cost(trial, scale, counts)
            is_better = trial_cost < cost
            state = State(
                *(
                    torch.where(is_better.view(-1, 1, 1), *both)
                    for both in zip(trial, state, strict=True)
                )
            )
            cost, damping = (
                cost.fmin(trial_cost),
                (damping * torch.where(is_better, 0.2, 6.0)).clamp(1e-9, 1e3),
            )
        return state

    def covariance(self, state: State, scale: float) -> Tensor:
        """`(starts, devices * 5, devices * 5)`, for errors whose deviation is `scale / √2`."""
        return torch.linalg.inv(self._step(state, scale, torch.zeros(()), 1.0)[1])

    def _step(
        self, state: State, scale: float, damping: Tensor, counts: Tensor | float
    ) -> tuple[State, Tensor]:
        """Where a Gauss-Newton step leads, and what is known of the devices as a precision."""
        misfits, (starts, count, _) = self.misfits(state), state.devices.shape
        weights = 2 * counts * self.known / (scale**2 + misfits.square())
        away = torch.nn.functional.normalize(
            state.events[:, :, None, :3] - state.devices[:, None, :, :3], dim=-1
        )
        ones = torch.ones_like(away[..., :1])
        by_event = torch.cat([away, ones], dim=-1)
        by_device = torch.cat([-away, ones, ones * self._times[:, None, None]], dim=-1)
        of_event, of_device = weights[..., None] * by_event, weights[..., None] * by_device

        events = of_event.mT @ by_event + self._event_stiffness.diag() + damping * torch.eye(4)
        devices = torch.einsum("skmi,skmj->smij", of_device, by_device)
        devices = devices + self._stiffness.diag_embed() + damping * torch.eye(5)
        coupling = torch.einsum("skmi,skmj->skimj", of_event, by_device).flatten(-2)
        event_slope = (of_event * misfits[..., None]).sum(2)
        event_slope += self._event_stiffness * (state.events - self._event_prior(state.events))
        device_slope = (of_device * misfits[..., None]).sum(1) + self._stiffness * (
            state.devices - self._prior
        )

        solved = torch.linalg.solve(events, torch.cat([coupling, event_slope[..., None]], dim=-1))
        removed = coupling.flatten(1, 2).mT @ solved.flatten(1, 2)
        precision = torch.einsum("smij,mn->sminj", devices, torch.eye(count).to(devices))
        precision = precision.reshape(starts, 5 * count, -1) - removed[..., :-1]
        move = torch.linalg.solve(precision, removed[..., -1] - device_slope.flatten(1))
        follow = -solved[..., -1] - (solved[..., :-1] @ move[:, None, :, None])[..., 0]
        return State(state.devices + move.view_as(state.devices), state.events + follow), precision
