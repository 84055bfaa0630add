"""The paper's baselines. None has a threshold on a source's strength."""

import functools
import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tdenet.errors import TdenetError
from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer, Sources, phasor
from tdenet.heads.direction_search import ZOOM

_ORDER = 4  # The harmonics that least squares fits: those of the paper's sources.
_F0_STEP = 0.008  # In octaves: under 3 Hz at 500 Hz, well within the 10 Hz that count as right.
_REFINING_BINS = 16  # The strongest bins refine a direction. The rest add time and little else.
_NLS_ROUNDS = 3  # Of refining f0 and the direction in turn, each on a finer grid.


def _f0_grid(low: float, high: float) -> Tensor:
    return low * 2 ** torch.arange(0, math.log2(high / low), _F0_STEP)


class Popi(PitchLocalizer):
    """The position-pitch plane of Képesi et al.: a comb on the biased, broadband correlation."""

    f0: Tensor
    bins: Tensor
    combs: Tensor
    steering_table: Tensor

    def __init__(self, positions: ArrayLike | Tensor, **options: Any) -> None:
        super().__init__(positions, **options)
        f0, bins = _f0_grid(*self.f0_range), torch.fft.rfftfreq(2 * FRAME, 1 / RATE)
        angles = 2 * math.pi * bins / f0[:, None]
        combs = (1 + 2 * angles.cos() + 2 * (2 * angles).cos()) / 5  # Two periods to each side.
        steering = self.steering(bins[:, None], self.array.grid.points)
        self.register_buffer("f0", f0, persistent=False)
        self.register_buffer("bins", bins, persistent=False)
        self.register_buffer("combs", combs, persistent=False)
        self.register_buffer("steering_table", steering, persistent=False)

    def analyse(self, audio: Tensor) -> Sources:
        frames = audio.unfold(-1, FRAME, HOP)
        spectra = torch.fft.rfft(frames, 2 * FRAME).permute(0, 2, 3, 1) / FRAME
        first, second = spectra[..., self.array.pairs].unbind(-1)
        cross = second * first.conj() / len(self.array.pairs)
        plane = self.combs @ torch.einsum("ntkp,kdp->ntkd", cross, self.steering_table).real
        ridge, rows = plane.max(-2)
        directions, exists = self.array.grid.peaks(ridge, self.sources)
        power, rows = ridge.gather(-1, directions) * exists, rows.gather(-1, directions)
        combed = self.combs[rows][..., None] * cross[:, :, None]
        strongest = combed.abs().sum(-1).topk(_REFINING_BINS).indices
        combed = combed.take_along_dim(strongest[..., None], dim=-2)
        vectors = self.array.grid.points[directions]
        vectors = self.refine_directions(vectors, self.bins[strongest], combed)
        f0 = self.f0[rows].where(power > 0, torch.nan)
        return Sources(f0, vectors, (2 * power).sqrt()[..., None])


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
        waves = self._sinusoids(self.f0)
        phases = self._array_response(self.f0[:, None], self.array.grid.points)
        spectra = torch.einsum("ntms,fhs->ntmfh", frames, waves.conj())
        beams = torch.einsum("ntmfh,fdhm->ntfdh", spectra, phases.conj())
        best = torch.view_as_real(beams).square().sum((-1, -2)).flatten(-2).argmax(-1)
        directions = beams.shape[-2]
        f0, vectors = self.f0[best // directions], self.array.grid.points[best % directions]

        for zoom in range(_NLS_ROUNDS):
            octaves = torch.linspace(-1.5, 1.5, 7, device=f0.device) * _F0_STEP / ZOOM**zoom
            tried = f0[..., None] * 2**octaves
            energies = self._energy(frames, tried, vectors[..., None, :])
            f0 = tried.gather(-1, energies.argmax(-1, keepdim=True))[..., 0]
            response = functools.partial(self._energy, frames, f0[..., None])
            vectors = self.array.refine(vectors, self.array.step_deg / ZOOM**zoom, response)
        f0, vectors = f0[..., None], vectors[..., None, :]
        energy, amplitudes = self._fit(frames, f0, vectors)
        return Sources(f0.where(energy > 0, torch.nan), vectors, 2 * amplitudes.abs())

    def amplitude_share(self, heard: int) -> float:
        return heard / len(self.array.offsets)  # The fit is a mean over the microphones.

    def _angular_frequencies(self, f0: Tensor) -> Tensor:
        return 2 * math.pi * f0[..., None] * torch.arange(1, _ORDER + 1, device=f0.device)

    def _sinusoids(self, f0: Tensor) -> Tensor:
        """`(..., harmonics, time)`"""
        return phasor(
            self._angular_frequencies(f0)[..., None] * torch.arange(FRAME, device=f0.device) / RATE
        )

    def _array_response(self, f0: Tensor, vectors: Tensor) -> Tensor:
        """`(..., harmonics, microphones)`"""
        seconds = vectors @ self.array.offsets.T / self.array.speed
        return phasor(self._angular_frequencies(f0)[..., None] * seconds[..., None, :])

    def _energy(self, frames: Tensor, f0: Tensor, vectors: Tensor) -> Tensor:
        return self._fit(frames, f0, vectors)[0]

    def _fit(self, frames: Tensor, f0: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The energy `(..., tries)` that each try explains, and its amplitudes."""
        waves, phases = self._sinusoids(f0), self._array_response(f0, vectors)
        sums = (waves.conj() @ frames[:, :, None].mT * phases.conj()).sum(-1)
        amplitudes = sums / frames.shape[-2:].numel()
        if not self.approximate:
            gram = (waves.conj() @ waves.mT) * (phases.conj() @ phases.mT)
            amplitudes = torch.linalg.solve(gram, sums[..., None])[..., 0]
        return (sums.conj() * amplitudes).real.sum(-1), amplitudes
