"""Variable-scale sampling: the joint parameter space, and its maxima.

A band's cross-correlation at lag `mT + τ` is `Re(R(mT) · exp(jω(mT + τ)))`, where R is that of the
envelopes, which barely changes over τ. So equation 19 splits into a comb over the periods T and a
steering over the directions, and the lookup table into two small matrices.
"""

import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tdenet.harmonics.bank import DECIMATION, LAGS, FilterBank, correlation_forms
from tdenet.harmonics.base import RATE, PitchLocalizer, Sources, phasor
from tdenet.harmonics.grouping import Partials, group_partials
from tdenet.ops.curves import sample_cubic

_COMB_PERIODS = 2  # To each side of lag zero: the paper's N_d.
_STEPS = 4  # Frequencies in each band. The maxima are interpolated between them.
_MAX_BAND_HZ = 40.0  # A band is at most half of the lowest f0 wide, so it holds one harmonic.
_TOP_HZ = 2000.0  # Higher harmonics are weak and smeared by any glide, and each band costs time.
_MAXIMA = 24  # Kept in each frame: six harmonics of four sources. Grouping costs their square.
# The noise at a maximum is the sixth lowest of the bands within ten of it: the lower quartile.
_FLOOR_BANDS, _FLOOR_RANK = 10, 6


class Vss(PitchLocalizer):
    """The paper's algorithm, with each maximum interpolated between the points of the grid.

    It hears harmonics up to 2 kHz, or up to twice the lowest f0 if that is more.
    """

    default_sources = 4
    frequencies: Tensor
    """`(bands, steps)`, with one more step beyond each edge of a band."""
    combs: Tensor
    """`(bands, steps, 16, 16)`: the quadratic forms that sum a correlation over the periods."""
    steering_table: Tensor
    """`(bands, 2 * pairs, directions)`, with real and imaginary parts in turn."""

    def __init__(self, positions: ArrayLike | Tensor, **options: Any) -> None:
        super().__init__(positions, **options)
        low = self.f0_range[0]
        width = min(low / 2, _MAX_BAND_HZ)
        self.bank = FilterBank(low, min(max(_TOP_HZ, 2 * low), 0.45 * RATE), width)
        self.margin, self._step = self.bank.margin, width / _STEPS
        centres = self.bank.centres
        frequencies = centres[:, None] + self._step * (torch.arange(-1, _STEPS + 2) - _STEPS / 2)
        periods = torch.arange(-_COMB_PERIODS, _COMB_PERIODS + 1) / frequencies[..., None]
        places = (periods * (RATE / DECIMATION) + LAGS).flatten().expand(2 * LAGS + 1, -1)
        interpolation = sample_cubic(torch.eye(2 * LAGS + 1), places).view(-1, *periods.shape)
        combs = (interpolation * phasor(2 * math.pi * centres[:, None, None] * periods)).mean(-1)
        steering = self.steering(centres[:, None], self.array.grid.points) / len(self.array.pairs)
        table = torch.stack([steering.real, -steering.imag], -1).flatten(-2).mT.contiguous()
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.register_buffer("combs", correlation_forms(combs.permute(1, 2, 0)), persistent=False)
        self.register_buffer("steering_table", table, persistent=False)

    def joint_space(self, audio: Tensor) -> tuple[Tensor, Tensor]:
        """Equation 19, averaged over the pairs: `(batch, frames, bands, steps, directions)`.

        Also return the sums of the combs, `(batch, frames, bands, steps, pairs)`.
        """
        # With the bands first, each product reads the last one's result without a copy.
        frames = self.bank(audio).movedim(2, 0).contiguous()
        bands, batch, length, microphones, size = frames.shape
        steps = self.combs.shape[1]
        combed = frames.flatten(1, 3) @ self.combs.flatten(1, 2).mT
        products = combed.view(bands, batch, length, microphones * steps, size) @ frames.mH
        # Of all products of two microphones, those of the pairs are taken.
        first, second = self.array.pairs.T
        rows = second * steps + torch.arange(steps, device=first.device)[:, None]
        places = (rows * microphones + first).flatten()
        sums = products.view(-1, microphones * steps * microphones).index_select(1, places)
        space = torch.view_as_real(sums).view(bands, -1, 2 * len(first)) @ self.steering_table
        shape = bands, batch, length, steps, -1
        return space.view(shape).movedim(0, 2), sums.view(shape).movedim(0, 2)

    def analyse(self, audio: Tensor) -> Sources:
        scale = audio.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        space, sums = self.joint_space(audio / scale)
        partials = self._maxima(space.flatten(0, 1), sums.flatten(0, 1))
        sources = group_partials(self, partials)
        f0, vectors, amplitudes = (part.unflatten(0, space.shape[:2]) for part in sources)
        return Sources(f0, vectors, amplitudes * scale[..., None])

    def _maxima(self, space: Tensor, sums: Tensor) -> Partials:
        """The sparse joint parameter space. A maximum in a band's extension is not one."""
        ridge = space[:, :, 1:-1].amax(2)
        adjacent = 6 if self.array.is_sphere else 2
        is_top = ridge > space[:, :, 0].maximum(space[:, :, -1])
        for neighbours in self.array.grid.neighbours.T[1 : adjacent + 1]:
            is_top &= ridge >= ridge.index_select(-1, neighbours)
        power, places = (ridge * is_top).flatten(1).topk(_MAXIMA)
        frames = torch.arange(len(space), device=space.device)[:, None]
        bands, directions = places // ridge.shape[-1], places % ridge.shape[-1]
        step = space[frames, bands, 1:-1, directions].argmax(-1) + 1
        below, top, above = (space[frames, bands, step + k, directions] for k in (-1, 0, 1))
        shift = ((above - below) / (2 * (2 * top - below - above)).clamp(min=1e-30)).clamp(-1, 1)

        # What lies between the partials, in the same direction, is noise.
        offsets = torch.arange(-_FLOOR_BANDS, _FLOOR_BANDS + 1, device=space.device)
        near = (bands[..., None] + offsets).abs()  # Mirrored at the lowest band and the highest.
        near = torch.minimum(near, 2 * (ridge.shape[1] - 1) - near).clamp(min=0)
        surroundings = ridge[frames[..., None], near, directions[..., None]].abs()
        floor = surroundings.kthvalue(_FLOOR_RANK).values
        frequencies = self.frequencies[bands, step] + shift * self._step
        vectors = self.array.grid.points[directions]
        gain = self.bank.gain(frequencies - self.bank.centres[bands]).square()
        cross = sums[frames, bands, step]
        return Partials(frequencies, vectors, power.clamp(min=0) / gain, floor / gain, cross)
