"""The paper's baselines. Each gives as many sources as it is asked for, whatever sounds."""

import functools
import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tdenet.errors import TdenetError
from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer, Sources, phasor
from tdenet.heads.direction_search import ZOOM

_ORDER = 4
_F0_STEP = 0.008  # In octaves.


def _f0_grid(low: float, high: float) -> Tensor:
    return low * 2 ** torch.arange(0, math.log2(high / low), _F0_STEP)


class Popi(PitchLocalizer):
    """The position-pitch plane of Képesi et al.: a comb on the biased, broadband correlation."""

    f0: Tensor
    bins: Tensor
    combs: Tensor
    turns: Tensor

    def __init__(self, positions: ArrayLike | Tensor, **options: Any) -> None:
        super().__init__(positions, **options)
        f0, bins = _f0_grid(*self.f0_range), torch.fft.rfftfreq(2 * FRAME, 1 / RATE)
        angles = 2 * math.pi * bins / f0[:, None]
        self.register_buffer("f0", f0, persistent=False)
        self.register_buffer("bins", bins, persistent=False)
        self.register_buffer("combs", (1 + 2 * angles.cos() + 2 * (2 * angles).cos()) / 5, False)
        self.register_buffer("turns", self.steering(bins[:, None], self.array.grid.points), False)

    def analyse(self, audio: Tensor) -> Sources:
        spectra = (
            torch.fft.rfft(audio.unfold(-1, FRAME, HOP), 2 * FRAME).permute(0, 2, 3, 1) / FRAME
        )
        first, second = spectra[..., self.array.pairs].unbind(-1)
        cross = second * first.conj() / len(self.array.pairs)
        plane = self.combs @ torch.einsum("ntkp,kdp->ntkd", cross, self.turns).real
        ridge, rows = plane.max(-2)
        directions, exists = self.array.grid.peaks(ridge, self.sources)
        power, rows = ridge.gather(-1, directions) * exists, rows.gather(-1, directions)
        combed = self.combs[rows][..., None] * cross[:, :, None]
        strongest = combed.abs().sum(-1).topk(16).indices
        combed = combed.take_along_dim(strongest[..., None], dim=-2)
        vectors = self.sharpen(self.array.grid.points[directions], self.bins[strongest], combed)
        return Sources(
            self.f0[rows].where(power > 0, torch.nan), vectors, (2 * power).sqrt()[..., None]
        )


class Nls(PitchLocalizer):
    """The nonlinear least squares of Jensen et al., for one source with four harmonics.

    It maximises the energy that the harmonics explain. With `approximate`, they are taken to be
    orthogonal. The search starts from the best point of a grid, and not at random as in the paper.
    """

    f0: Tensor

    def __init__(
        self, positions: ArrayLike | Tensor, *, approximate: bool = False, **options: Any
    ) -> None:
        super().__init__(positions, **options)
        if self.sources > 1:
            raise TdenetError("nls and anls find one source")
        self.approximate = approximate
        self.register_buffer("f0", _f0_grid(*self.f0_range), persistent=False)

    def analyse(self, audio: Tensor) -> Sources:
        frames = audio.unfold(-1, FRAME, HOP).transpose(1, 2).to(torch.complex64)
        waves = self._waves(self.f0)
        leads = self._leads(self.f0[:, None], self.array.grid.points)
        beams = torch.einsum(
            "ntmfh,fdhm->ntfdh", torch.einsum("ntms,fhs->ntmfh", frames, waves.conj()), leads.conj()
        )
        best = torch.view_as_real(beams).square().sum((-1, -2)).flatten(-2).argmax(-1)
        f0, vectors = (
            self.f0[best // beams.shape[-2]],
            self.array.grid.points[best % beams.shape[-2]],
        )

        for zoom in range(3):
            tried = f0[..., None] * 2 ** (
                torch.linspace(-1.5, 1.5, 7, device=f0.device) * _F0_STEP / ZOOM**zoom
            )
            f0 = tried.gather(
                -1, self._energy(frames, tried, vectors[..., None, :]).argmax(-1, True)
            )[..., 0]
            height = functools.partial(self._energy, frames, f0[..., None])
            vectors = self.array.refine(vectors, self.array.step_deg / ZOOM**zoom, height)
        energy, amplitudes = self._fit(frames, f0[..., None], vectors[..., None, :])
        return Sources(
            f0[..., None].where(energy > 0, torch.nan), vectors[..., None, :], 2 * amplitudes.abs()
        )

    def _orders(self, f0: Tensor) -> Tensor:
        return 2 * math.pi * f0[..., None] * torch.arange(1, _ORDER + 1, device=f0.device)

    def _waves(self, f0: Tensor) -> Tensor:
        """`(..., harmonics, time)`"""
        return phasor(self._orders(f0)[..., None] * torch.arange(FRAME, device=f0.device) / RATE)

    def _leads(self, f0: Tensor, vectors: Tensor) -> Tensor:
        """`(..., harmonics, microphones)`"""
        seconds = vectors @ self.array.offsets.T / self.array.speed
        return phasor(self._orders(f0)[..., None] * seconds[..., None, :])

    def _energy(self, frames: Tensor, f0: Tensor, vectors: Tensor) -> Tensor:
        return self._fit(frames, f0, vectors)[0]

    def _fit(self, frames: Tensor, f0: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The energy `(..., tries)` that each try explains, and its amplitudes."""
        waves, leads = self._waves(f0), self._leads(f0, vectors)
        sums = (waves.conj() @ frames[:, :, None].mT * leads.conj()).sum(-1)
        amplitudes = sums / frames.shape[-2:].numel()
        if not self.approximate:
            gram = (waves.conj() @ waves.mT) * (leads.conj() @ leads.mT)
            amplitudes = torch.linalg.solve(gram, sums[..., None])[..., 0]
        return (sums.conj() * amplitudes).real.sum(-1), amplitudes
