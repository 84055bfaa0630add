"""What the joint estimators of pitch and direction share: frames, a grid and an answer."""

import math
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.air import SPEED_OF_SOUND
from tdenet.errors import AudioError, TdenetError
from tdenet.heads.direction_search import ZOOM, DirectionSearch
from tdenet.io.audio import check_rate
from tdenet.ops.filters import resample

RATE = 8000
"""It holds the harmonics that are searched, and each further sample costs time."""
FRAME, HOP = 256, 176
"""32 ms, overlapping by 10 ms, as in the paper."""
MAX_SOURCES = 8  # In a frame. More would each be left too few of the harmonics that are found.
MAX_APERTURE = 2.0
"""In metres. Across a wider array, the microphones' frames would share too little."""
_F0_LIMITS = (60.0, 2000.0)  # From two periods in a frame, to two harmonics under half of the rate.
# The grid's spacing on a ring and on a sphere. It can be coarse, since each answer is refined on
# this many finer grids in turn.
_GRID_STEPS_DEG, _REFINEMENTS = (5.0, 10.0), 4


class Sources(NamedTuple):
    """Each `(batch, frames, sources, ...)`, the strongest first. An empty place has a NaN f0."""

    f0: Tensor
    vectors: Tensor
    """`(..., 3)`: unit vectors towards the sources."""
    amplitudes: Tensor
    """`(..., harmonics)`: of each harmonic from the first up; 0 where none was found."""


class PitchLocalizer(nn.Module):
    """Finds up to `sources` sources in each frame, for microphones at `positions` in metres.

    With `elevation_deg`, it searches the azimuth alone. A subclass writes `analyse`.
    """

    margin = 0
    """The samples that `analyse` needs before the first frame and after the last."""
    default_sources = 1

    def __init__(
        self,
        positions: ArrayLike | Tensor,
        *,
        sources: int | None = None,
        f0_range: tuple[float, float] = (75.0, 1000.0),
        elevation_deg: float | None = None,
        speed: float = SPEED_OF_SOUND,
    ) -> None:
        super().__init__()
        self.sources = self.default_sources if sources is None else sources
        self.f0_range = f0_range
        if not 1 <= self.sources <= MAX_SOURCES:
            raise TdenetError(f"the number of sources must be 1 to {MAX_SOURCES}, not {sources}")
        if not _F0_LIMITS[0] <= f0_range[0] < f0_range[1] <= _F0_LIMITS[1]:
            raise TdenetError("the range of f0 must lie within {:g} to {:g} Hz".format(*_F0_LIMITS))
        self.array = DirectionSearch(positions, speed, elevation_deg, _GRID_STEPS_DEG)
        if self.array.aperture > MAX_APERTURE:
            raise TdenetError(f"harmonics needs an array of at most {MAX_APERTURE:g} m across")

    def forward(self, audio: Tensor, rate: float) -> Sources:
        """Frame n of `(batch, microphones, time)` is centred on `0.016 + 0.022 n` seconds."""
        check_rate(rate)
        audio = torch.as_tensor(audio).float()
        if (
            audio.ndim != 3
            or audio.shape[1] != len(self.array.offsets)
            or audio.shape[2] < FRAME * rate / RATE
        ):
            raise AudioError(
                f"expected 32 ms or more as (batch, microphones, time), got {tuple(audio.shape)}"
            )
        audio = audio - audio.mean(-1, keepdim=True)
        return self.analyse(F.pad(resample(audio, rate, RATE), (self.margin, self.margin)))

    def analyse(self, audio: Tensor) -> Sources:
        """Like `forward`, for audio at 8 kHz with its margins."""
        raise NotImplementedError

    def amplitude_share(self, heard: int) -> float:
        """The share of an amplitude that `analyse` finds if only `heard` microphones hold sound."""
        return math.sqrt(math.comb(heard, 2) / len(self.array.pairs))  # Power is a mean over pairs.

    def steering(self, frequencies: Tensor, vectors: Tensor) -> Tensor:
        """`(..., pairs)`: what turns the pairs' cross-spectra from `(..., 3)` back to phase 0."""
        return phasor(2 * math.pi * frequencies[..., None] * (vectors @ self.array.baselines.T))

    def refine_directions(self, vectors: Tensor, frequencies: Tensor, cross: Tensor) -> Tensor:
        """Move `(..., 3)` to where `cross` `(..., n, pairs)`, at `(..., n)` hertz, adds up best."""

        def response(tried: Tensor) -> Tensor:
            steering = self.steering(frequencies[..., None, :], tried[..., None, :])
            return (steering * cross[..., None, :, :]).real.sum((-1, -2))

        for zoom in range(_REFINEMENTS):
            span_deg = 1.5 * self.array.step_deg / ZOOM**zoom
            vectors = self.array.refine(vectors, span_deg, response)
        return vectors


def phasor(angle: Tensor) -> Tensor:
    """`exp(j · angle)`."""
    return torch.complex(angle.cos(), angle.sin())
