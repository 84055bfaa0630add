"""The inverse and cross-channel localizers of MacDonald (2005), in the frequency domain.

Each cost is `Σ |L·a − R·b|²` for filters a and b of the candidate direction, so it needs only the
summed powers and cross-spectrum of the two ears, and all directions are one matrix product.
"""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from tdenet.binaural.hrtf import HrtfSet
from tdenet.binaural.timbre import Timbre
from tdenet.errors import TdenetError
from tdenet.estimators.base import Evidence
from tdenet.heads.sphere import Directions, Grid
from tdenet.ops.correlation import Band, band_mask
from tdenet.ops.spectra import stft
from tdenet.scores import Search
from tdenet.settings import unknown

Cost = Literal["normalised", "cross-channel", "inverse"]

_FRAME_S, _MAX_DELAY = 0.046, 1e-3
_OVERLAP = 4.0  # Neighbouring frames and bins repeat each other about this often.
_CHANCE_DEVIATIONS = 4.5
_REGULARISATION = 1e-2  # Of the mean power of the responses.
_NOISE_QUANTILE, _SURE, _SATURATION = 0.3, 6.0, 100.0
_SHARPNESS = 0.1
_NUDGES_S, _NUDGE_NATS = (0, -8e-6, 8e-6, -16e-6, 16e-6, -24e-6, 24e-6), 3.0
_MAX_TABLE = 1 << 27
_TINY = 1e-20


class HrtfLocalizer(nn.Module):
    """Tries every measured direction of `head`, or those at `elevation_deg`, on audio at `rate`.

    Costs:
        cross-channel: Equation 2, which filters each ear with the other's response.
        inverse: Equation 1, with each inverse regularised.
        normalised: Equation 2 over `|H_left|² + |H_right|²` at each frequency, which makes noise
            cost all directions the same. Bins count by how far they stand above the noise, and
            the timbre decides what the two ears cannot.
    """

    highest_frequency = math.inf
    table: Tensor
    mask: Tensor
    turns: Tensor
    phases: Tensor

    def __init__(
        self,
        head: HrtfSet,
        rate: float,
        *,
        cost: Cost = "normalised",
        elevation_deg: float | None = None,
        band: Band | None = None,
    ) -> None:
        super().__init__()
        if cost not in get_args(Cost):
            raise TdenetError(unknown("cost", cost, get_args(Cost)))
        self.search = Search(rate, _MAX_DELAY, band)
        self.cost, self._size = cost, 1 << round(math.log2(_FRAME_S * rate))
        rows = _at_elevation(head, elevation_deg)
        frequencies = np.arange(self._size // 2) * rate / self._size
        frequencies = frequencies[frequencies < head.rate / 2]
        if 4 * len(rows) * len(frequencies) > _MAX_TABLE:
            raise TdenetError(f"{head.name}: has too many directions to search; give an elevation")
        self.grid = Grid(torch.from_numpy(head.directions[rows]).float())
        self.resolves = (
            True,
            elevation_deg is not None or bool(np.ptp(head.directions[:, 2]) > 1e-3),
        )
        self.ambiguities: list[str] = []

        spectra = torch.from_numpy(head.spectra(frequencies, rows))
        mask = band_mask(self._size // 2, rate, band, spectra.real)[: len(frequencies)]
        self.register_buffer("mask", mask, persistent=False)
        self.register_buffer("table", _table(spectra[:, 0], spectra[:, 1], cost), persistent=False)
        self.register_buffer(
            "phases", (spectra[:, 0] * spectra[:, 1].conj()).sgn(), persistent=False
        )
        nudges = _NUDGES_S if cost == "normalised" else _NUDGES_S[:1]
        turns = torch.from_numpy(2 * np.pi * np.outer(nudges, frequencies)).float()
        self.register_buffer("turns", turns, persistent=False)
        self.timbre = Timbre(spectra.abs().square().sum(1), torch.from_numpy(frequencies), mask)

    def gather(self, audio: Tensor) -> Evidence:
        """Sums over the frames of `(batch, 2, time)`, whose two ears must keep their levels."""
        audio = audio / audio.abs().amax((1, 2), keepdim=True).clamp(min=1e-36)
        audio = audio - audio.mean(-1, keepdim=True)
        audio = audio * audio.square().mean((1, 2), keepdim=True).clamp(min=_TINY).rsqrt()
        spectra = stft(audio, self._size, self._size // 4).map(lambda x: x[..., : len(self.mask)])
        (left, right), cross = spectra.power().unbind(1), spectra.cross()
        power, weight = left + right, self.mask
        quiet = power[:, ::2].flatten(1)
        noise = quiet.kthvalue(max(round(_NOISE_QUANTILE * quiet.shape[1]), 1)).values
        noise = 2 * noise.clamp(min=1e-9).view(-1, 1, 1)
        if self.cost == "normalised":
            # A loud bin counts no more than a clear one: what limits it is the head, not noise.
            snr = power / noise
            weight = weight * snr**3 / (snr**3 + _SURE**3) / (noise + power / _SATURATION)
        sums = torch.cat([(weight * part).sum(1) for part in (left, right, *cross)], dim=-1)
        frames = torch.full_like(sums[:, :1], power.shape[1])
        squares = (weight * power).square().sum((1, 2))[:, None]
        return sums, squares, power.sum(1), noise[:, 0] * frames, frames

    def costs(self, audio: Tensor) -> Tensor:
        """`(batch, directions)`: the cost of each direction of `grid.points`."""
        return self.gather(audio)[0] @ self.table

    def _nudged(self, sums: Tensor) -> Tensor:
        """Costs `(batch, nudges, directions)`, with the ears' delay a little off as well.

        Between two measured directions, the treble fits the phase of neither, and would lead to
        some far direction that happens to have the right delay.
        """
        bins = len(self.mask)
        powers, real, imag = sums[:, None].split([2 * bins, bins, bins], dim=-1)
        cosines, sines = self.turns.cos(), self.turns.sin()
        cross = torch.cat([real * cosines - imag * sines, imag * cosines + real * sines], dim=-1)
        return powers @ self.table[: 2 * bins] + cross @ self.table[2 * bins :]

    def conclude(self, evidence: Evidence, heard: Tensor, sources: int) -> Directions:
        sums, squares, power, noise, frames = evidence
        costs = self._nudged(sums).clamp(min=0)
        least, mean = costs.amin((1, 2), keepdim=True), costs.mean((1, 2), keepdim=True)
        # What the best direction leaves unexplained says how large a difference is only chance.
        spread = (least + 1e-4 * mean + _TINY) / (self.mask.sum() * frames.sqrt())[..., None]
        price = _NUDGE_NATS * (torch.arange(costs.shape[1], device=costs.device) > 0)[:, None]
        logits = (_SHARPNESS * (least - costs) / spread - price).amax(1)
        if self.cost == "normalised":
            logits = logits + self.timbre(power, noise)
        places, exists = self.grid.peaks(logits, sources)
        found = self.grid.with_confidence(self.grid.points[places], exists, logits.log_softmax(-1))
        # Some direction fits best even if the ears share nothing, but then only by chance.
        *_, real, imag = sums.split(len(self.mask), dim=-1)
        shared = (torch.complex(real, imag) * self.phases[places[:, 0]]).real.sum(-1, keepdim=True)
        deviations = 2 * shared / (_OVERLAP * squares / 2 + _TINY).sqrt()
        return found._replace(
            confidence=found.confidence * (2 * (deviations - _CHANCE_DEVIATIONS)).sigmoid()
        )

    def forward(self, audio: Tensor, sources: int = 1) -> Directions:
        """The directions in each of `(batch, 2, time)`, the left ear first."""
        return self.conclude(self.gather(audio), audio.any(-1), sources)


def _at_elevation(head: HrtfSet, elevation_deg: float | None) -> np.ndarray:
    if elevation_deg is None:
        return np.arange(len(head.directions))
    gaps = np.abs(np.degrees(np.arcsin(head.directions[:, 2].clip(-1, 1))) - elevation_deg)
    if len(rows := np.flatnonzero(gaps < gaps.min() + 0.5)) < 2 or gaps.min() > 7.5:
        raise TdenetError(
            f"{head.name}: has no ring of directions near an elevation of {elevation_deg:g}°"
        )
    return rows


def _table(left: Tensor, right: Tensor, cost: Cost) -> Tensor:
    """`(4 * bins, directions)`: what multiplies |L|², |R|² and the two parts of R·L*."""
    of_left, of_right = right, left
    if cost == "inverse":
        floor = _REGULARISATION * (left.abs().square() + right.abs().square()).mean() / 2
        of_left, of_right = (h.conj() / (h.abs().square() + floor) for h in (left, right))
    elif cost == "normalised":
        size = (left.abs().square() + right.abs().square() + _TINY).rsqrt()
        of_left, of_right = right * size, left * size
    both = -2 * of_left * of_right.conj()
    return torch.cat(
        [of_left.abs().square(), of_right.abs().square(), both.real, both.imag], dim=-1
    ).T
