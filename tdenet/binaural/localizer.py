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
from tdenet.binaural.spectral_cues import SpectralCues
from tdenet.errors import TdenetError
from tdenet.estimators.base import Evidence
from tdenet.heads.sphere import Directions, Grid
from tdenet.ops.correlation import Band, band_mask
from tdenet.ops.spectra import stft
from tdenet.pipeline.statistics import is_heard
from tdenet.scores import Search
from tdenet.settings import unknown

Cost = Literal["normalised", "cross-channel", "inverse"]

# 2,048 samples at 44.1 kHz. A product of spectra stands for the paper's convolution only if the
# frame is much longer than the responses; a longer one gives a short sound too few frames.
_FRAME_S = 0.046
_MAX_DELAY_S = 1e-3  # The delay between two human ears stays under 0.8 ms.
# Entries of the table of costs: half a gigabyte in float32.
_MAX_TABLE = 1 << 27
# The inverse filters' floor, as a share of the responses' mean power: −20 dB. Without it, a notch
# would amplify noise without bound.
_REGULARISATION = 1e-2

# Most bins of speech or music hold noise alone, so this quantile of all bins, doubled, is near the
# mean power of the noise.
_NOISE_QUANTILE = 0.3
# A bin has half its weight at this ratio to the noise (8 dB), which noise alone seldom reaches.
_HALF_WEIGHT_SNR = 6.0
# Above this ratio (20 dB), a bin counts no more: what limits it is the fit of the head, not noise.
_SATURATION_SNR = 100.0

# Errors of the interaural time difference (ITD) that are forgiven. Directions 5° apart differ by up
# to 45 µs, so these reach halfway to the next. With steps of 8 µs, the treble of a source between
# two steps fitted a direction far overhead better than its own. Finer ones than 4 only cost time.
_ITD_SHIFTS_S = tuple(4e-6 * steps for steps in sorted(range(-6, 7), key=abs))
# A shift costs this much, so that a direction that fits without one is preferred.
_ITD_SHIFT_NATS = 3.0
# Nats for each deviation of chance by which a cost exceeds the least. It is far under 1, since
# neither bins nor frames are independent.
_SHARPNESS = 0.1
# Even a perfect fit is taken to leave this share of the mean cost, so that the map stays finite.
_MIN_RESIDUAL_SHARE = 1e-4
# Neighbouring frames and bins repeat each other about this often.
_REDUNDANCY = 4.0
# The confidence is halved where the ears' coherence stands this many deviations above zero. The
# best of hundreds of directions reaches about 3 by chance.
_CHANCE_DEVIATIONS = 4.5
# Another head has the same side, but other cues for front, back and height. So the confidence falls
# towards this share, half way at this `misfit`. Chosen on the KEMAR, scaled by 5 and 15 %.
_MIN_TRUST, _HALF_TRUST_MISFIT = 0.2, 0.006
_WARNED_MISFIT = 0.012
_FRAME_REDUNDANCY = 1.5  # Frames that overlap by three quarters repeat each other this often.

# The ring of an elevation is the nearest that was measured, give or take rounding. It may be half
# of a coarse set's spacing of 15° away.
_RING_WIDTH_DEG, _MAX_RING_OFFSET_DEG = 0.5, 7.5
_TINY = 1e-20  # Keeps silence from dividing by zero.


class HrtfLocalizer(nn.Module):
    """Tries every measured direction of `head`, or those at `elevation_deg`, on audio at `rate`.

    Costs:
        cross-channel: Equation 2, which filters each ear with the other's response.
        inverse: Equation 1, with each inverse regularised.
        normalised: Equation 2 over `|H_left|² + |H_right|²` at each frequency, which makes noise
            cost all directions the same. Bins count by how far they stand above the noise, and
            the pinna's spectral cues decide what the two ears cannot.
    """

    highest_frequency = math.inf
    table: Tensor
    mask: Tensor
    shift_phases: Tensor
    """`(shifts, bins)`: the angle by which each shift of the ITD turns each bin."""
    interaural_phases: Tensor
    """`(directions, bins)`, as complex numbers of unit size."""
    left_shares: Tensor
    """`(directions, bins)`: the left ear's share of the power."""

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
        self.search = Search(rate, _MAX_DELAY_S, band)
        self.cost, self._size = cost, 1 << round(math.log2(_FRAME_S * rate))
        rows = _at_elevation(head, elevation_deg)
        frequencies = np.arange(self._size // 2) * rate / self._size
        frequencies = frequencies[frequencies < head.rate / 2]
        if 4 * len(rows) * len(frequencies) > _MAX_TABLE:
            raise TdenetError("has too many directions to search; give an elevation", head.name)
        self.grid = Grid(torch.from_numpy(head.directions[rows]).float())
        has_elevations = bool(np.ptp(head.directions[:, 2]) > 1e-3)
        self.resolves = True, elevation_deg is not None or has_elevations
        self.ambiguities: list[str] = []

        spectra = torch.from_numpy(head.spectra(frequencies, rows))
        mask = band_mask(self._size // 2, rate, band, spectra.real)[: len(frequencies)]
        self.register_buffer("mask", mask, persistent=False)
        left, right = spectra.unbind(1)
        self.register_buffer("table", _cost_table(left, right, cost), persistent=False)
        self.register_buffer("interaural_phases", (left * right.conj()).sgn(), persistent=False)
        gains = spectra.abs().square().sum(1)
        self.register_buffer("left_shares", left.abs().square() / (gains + _TINY), persistent=False)
        shifts = _ITD_SHIFTS_S if cost == "normalised" else _ITD_SHIFTS_S[:1]
        shift_phases = torch.from_numpy(2 * np.pi * np.outer(shifts, frequencies)).float()
        self.register_buffer("shift_phases", shift_phases, persistent=False)
        self.spectral_cues = SpectralCues(gains, torch.from_numpy(frequencies), mask)

    def gather(self, audio: Tensor) -> Evidence:
        """Sums over the frames of `(batch, 2, time)`, whose two ears must keep their levels."""
        audio = audio / audio.abs().amax((1, 2), keepdim=True).clamp(min=1e-36)
        audio = audio - audio.mean(-1, keepdim=True)
        audio = audio * audio.square().mean((1, 2), keepdim=True).clamp(min=_TINY).rsqrt()
        spectra = stft(audio, self._size, self._size // 4).map(lambda x: x[..., : len(self.mask)])
        left, right = spectra.power().unbind(1)
        cross, power = spectra.cross(), left + right
        noise = _noise_power(power)
        weight = self.mask
        if self.cost == "normalised":
            # In this form the cube may overflow, as a noise-free sound's does, and do no harm.
            weight = weight / (1 + (_HALF_WEIGHT_SNR * noise / power) ** 3)
            weight = weight / (noise + power / _SATURATION_SNR)
        sums = torch.cat([(weight * part).sum(1) for part in (left, right, *cross)], dim=-1)
        frames = torch.full_like(sums[:, :1], power.shape[1])
        squares = (weight * power).square().sum(1)
        return sums, squares, power.sum(1), noise[:, 0] * frames, frames

    def costs(self, audio: Tensor) -> Tensor:
        """`(batch, directions)`: the cost of each direction of `grid.points`."""
        return self.gather(audio)[0] @ self.table

    def _shifted_costs(self, sums: Tensor) -> Tensor:
        """Costs `(batch, shifts, directions)`, with the ears' delay a little off as well.

        Between two measured directions, the treble fits the phase of neither, and would lead to
        some far direction that happens to have the right delay.
        """
        bins = len(self.mask)
        powers, real, imag = sums[:, None].split([2 * bins, bins, bins], dim=-1)
        cosines, sines = self.shift_phases.cos(), self.shift_phases.sin()
        cross = torch.cat([real * cosines - imag * sines, imag * cosines + real * sines], dim=-1)
        return powers @ self.table[: 2 * bins] + cross @ self.table[2 * bins :]

    def find_directions(self, evidence: Evidence, heard: Tensor, sources: int) -> Directions:
        sums, squares, power, noise, frames = evidence
        costs = self._shifted_costs(sums).clamp(min=0)
        least, mean = costs.amin((1, 2), keepdim=True), costs.mean((1, 2), keepdim=True)
        # What the best direction leaves unexplained says how large a difference is only chance.
        residual = least + _MIN_RESIDUAL_SHARE * mean + _TINY
        deviation = residual / (self.mask.sum() * frames.sqrt())[..., None]
        is_shifted = torch.arange(costs.shape[1], device=costs.device) > 0
        penalty = _ITD_SHIFT_NATS * is_shifted[:, None]
        logits = (_SHARPNESS * (least - costs) / deviation - penalty).amax(1)
        if self.cost == "normalised":
            logits = logits + self.spectral_cues(power, noise)
        cells, exists = self.grid.peaks(logits, sources)
        found = self.grid.with_confidence(self.grid.points[cells], exists, logits.log_softmax(-1))
        presence = self._presence(sums, squares, cells[:, 0])
        confidence = found.confidence * presence
        if sources == 1:  # A second source would count as misfit.
            misfit = self.misfit(evidence, found.vectors[:, 0])[:, None]
            trust = _MIN_TRUST + (1 - _MIN_TRUST) / (1 + (misfit / _HALF_TRUST_MISFIT).square())
            confidence = confidence * trust
        return found._replace(confidence=confidence)

    def misfit(self, evidence: Evidence, vectors: Tensor) -> Tensor:
        """`(batch,)`, from 0 to 1: how far the ears are from the HRTF at `vectors` `(batch, 3)`.

        It is the squared sine of the angle between the two ears' responses and the main axis of
        what they heard, averaged over the bins. Noise that the ears do not share leaves it alone.
        """
        cells = (vectors @ self.grid.points.T).argmax(-1)
        sums, squares, *_ = evidence
        left, right, real, imag = sums.split(len(self.mask), dim=-1)
        cross, shares = torch.complex(real, imag), self.left_shares[cells]
        contrasts = ((left - right).square() + 4 * cross.abs().square()).sqrt() + _TINY
        # Over few frames, noise turns the axis by chance.
        noise_shares = (1 - (contrasts / (left + right + _TINY)).square()).relu()
        variances = noise_shares * _FRAME_REDUNDANCY * squares
        chance = (variances / contrasts).minimum(contrasts).sum(-1)
        level_fit = ((left - right) * (2 * shares - 1)).sum(-1)
        aligned = 4 * (shares * (1 - shares)).sqrt() * cross * self.interaural_phases[cells]
        shifted = (
            aligned.real @ self.shift_phases.cos().T - aligned.imag @ self.shift_phases.sin().T
        )
        return (1 - (level_fit + shifted.amax(-1) + chance) / contrasts.sum(-1)).relu() / 2

    def fit_warnings(self, evidence: Evidence, vectors: Tensor) -> list[str]:
        """What to tell the user of a batch of one, whose best direction is `vectors` `(1, 3)`."""
        if not self.misfit(evidence, vectors) > _WARNED_MISFIT:
            return []
        return [
            "the HRTF does not fit the recording, as with another head or in a room; the side is "
            "likely right, but front, back and height may be confused"
        ]

    def _presence(self, sums: Tensor, squares: Tensor, cells: Tensor) -> Tensor:
        """`(batch, 1)`, from 0 to 1: whether the ears share a sound from the directions `cells`.

        Some direction fits best even if they share nothing, but then only by chance.
        """
        *_, real, imag = sums.split(len(self.mask), dim=-1)
        aligned = torch.complex(real, imag) * self.interaural_phases[cells]
        coherent_power = aligned.real.sum(-1, keepdim=True)
        deviations = (
            2 * coherent_power / (_REDUNDANCY * squares.sum(-1, keepdim=True) / 2 + _TINY).sqrt()
        )
        return (2 * (deviations - _CHANCE_DEVIATIONS)).sigmoid()

    def forward(self, audio: Tensor, sources: int = 1) -> Directions:
        """The directions in each of `(batch, 2, time)`, the left ear first."""
        return self.find_directions(self.gather(audio), is_heard(audio), sources)


def _noise_power(power: Tensor) -> Tensor:
    """`(batch, 1, 1)` from `(batch, frames, bins)`. Frames overlap, so every other one will do."""
    values = power[:, ::2].flatten(1)
    rank = max(round(_NOISE_QUANTILE * values.shape[1]), 1)
    return 2 * values.kthvalue(rank).values.clamp(min=1e-9).view(-1, 1, 1)


def _at_elevation(head: HrtfSet, elevation_deg: float | None) -> np.ndarray:
    """The rows of the measured ring that is nearest to an elevation; without one, all rows."""
    if elevation_deg is None:
        return np.arange(len(head.directions))
    elevations = np.degrees(np.arcsin(head.directions[:, 2].clip(-1, 1)))
    gaps = np.abs(elevations - elevation_deg)
    rows = np.flatnonzero(gaps < gaps.min() + _RING_WIDTH_DEG)
    if len(rows) < 2 or gaps.min() > _MAX_RING_OFFSET_DEG:
        raise TdenetError(
            f"has no ring of directions near an elevation of {elevation_deg:g}°", head.name
        )
    return rows


def _cost_table(left: Tensor, right: Tensor, cost: Cost) -> Tensor:
    """`(4 * bins, directions)`: what multiplies |L|², |R|² and the two parts of R·L*."""
    left_filter, right_filter = right, left
    if cost == "inverse":
        floor = _REGULARISATION * (left.abs().square() + right.abs().square()).mean() / 2
        left_filter = left.conj() / (left.abs().square() + floor)
        right_filter = right.conj() / (right.abs().square() + floor)
    elif cost == "normalised":
        size = (left.abs().square() + right.abs().square() + _TINY).rsqrt()
        left_filter, right_filter = right * size, left * size
    cross = -2 * left_filter * right_filter.conj()
    parts = [left_filter.abs().square(), right_filter.abs().square(), cross.real, cross.imag]
    return torch.cat(parts, dim=-1).T
