"""A set of head-related impulse responses, at any rate and in any direction."""

import functools
import math

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import check_rate
from tdenet.io.sofa import DEFAULT_HRTF, read_sofa
from tdenet.ops.angles import unit_vectors
from tdenet.ops.curves import peak
from tdenet.ops.filters import convolve
from tdenet.ops.panning import Panner

# What is kept before the onset: room for the ringing of a band-limited pulse.
_LEAD_S = 0.001
# A head and torso ring for a few milliseconds. What comes much later is the room, and costs time.
_MAX_LENGTH_S = 0.025
# The onset is where the envelope first reaches this share of its peak, 20 dB down: above the noise
# of a measurement, and early on the rise.
_ONSET_SHARE = 0.1
# Neighbouring responses are aligned on a correlation this much finer than their samples, on which
# a parabola fits the peak well.
_ALIGNMENT_OVERSAMPLE = 4


class HrtfSet:
    """The head-related transfer functions of a SOFA file, or those of the bundled MIT KEMAR.

    The silence before the earliest response is cut to 1 ms, and each response to 25 ms.
    """

    def __init__(self, hrtf: StrPath = DEFAULT_HRTF) -> None:
        measured = read_sofa(hrtf)
        self.name, self.rate, self.directions = str(hrtf), measured.rate, measured.directions
        envelope = np.abs(measured.responses).max((0, 1))
        onset = np.argmax(envelope > _ONSET_SHARE * envelope.max())
        start = max(int(onset - _LEAD_S * self.rate), 0)
        responses = measured.responses[..., start : start + round(_MAX_LENGTH_S * self.rate)]
        mean_energy = np.square(responses).sum(-1).mean()
        self._responses = (responses / np.sqrt(mean_energy)).astype(np.float32)
        self._delays = measured.delays - measured.delays.min()
        if self._delays.any():  # A fractional delay rings before it arrives.
            self._delays = self._delays + _LEAD_S
        self.duration = responses.shape[-1] / self.rate + float(self._delays.max())
        self._tables: dict[float, tuple[int, np.ndarray]] = {}

    def spectra(
        self, frequencies: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """`(directions, 2, frequencies)` as measured, and zero past half of that rate."""
        time = np.arange(self._responses.shape[-1]) / self.rate
        basis = np.exp(-2j * np.pi * np.outer(time, frequencies)).astype(np.complex64)
        basis *= frequencies < self.rate / 2
        # One real product, with real and imaginary parts side by side, is many times as fast.
        spectra = np.tensordot(self._responses[rows], basis.view(np.float32), 1).view(np.complex64)
        if self._delays.any():
            spectra *= np.exp(-2j * np.pi * self._delays[rows][..., None] * frequencies)
        return spectra

    def response(self, direction: np.ndarray, rate: float) -> np.ndarray:
        """`(..., 2, taps)` for unit vectors. The nearest measurements are aligned and mixed."""
        size, table = self._table(rate)
        rows, shares = self._panner(np.reshape(direction, (-1, 3)))
        strongest = np.take_along_axis(rows, shares.argmax(1, keepdims=True), 1)
        shares = shares[..., None].astype(np.float32)
        # Responses that arrive at different times would cancel at some frequencies.
        lags = _lags(table, size, rows, strongest)
        shifts = lags - (shares * lags).sum(1, keepdims=True)
        phases = shifts[..., None] * (2 * np.pi * fft.rfftfreq(size)).astype(np.float32)
        aligned = table[rows] * (np.cos(phases) + 1j * np.sin(phases))
        responses = fft.irfft((shares[..., None] * aligned).sum(1), size)
        return responses.reshape(*np.shape(direction)[:-1], 2, size)

    @functools.cached_property
    def _panner(self) -> Panner:
        return Panner(self.directions)

    def _table(self, rate: float) -> tuple[int, np.ndarray]:
        """An FFT size that holds the responses at `rate`, and their spectra at its bins."""
        if rate not in self._tables:
            size = fft.next_fast_len(math.ceil((self.duration + _LEAD_S) * rate), real=True)
            self._tables[rate] = size, self.spectra(fft.rfftfreq(size, 1 / rate))
        return self._tables[rate]


def _lags(table: np.ndarray, size: int, rows: np.ndarray, references: np.ndarray) -> np.ndarray:
    """`(..., 2)`: the samples by which `rows` of a table of spectra come after `references`."""
    # Along a path, the same few pairs come up again and again.
    pairs, places = np.unique(rows * len(table) + references, return_inverse=True)
    later, earlier = np.divmod(pairs, len(table))
    fine_size = _ALIGNMENT_OVERSAMPLE * size
    correlations = fft.irfft(table[later] * table[earlier].conj(), fine_size)
    best = correlations.argmax(-1, keepdims=True)
    around = np.take_along_axis(correlations, (best + np.arange(-1, 2)) % fine_size, -1)
    steps = (best[..., 0] + fine_size // 2) % fine_size - fine_size // 2
    lags = steps.astype(np.float32) + peak(torch.from_numpy(around)).numpy() - 1
    return lags[places.reshape(rows.shape)] / _ALIGNMENT_OVERSAMPLE


def render_binaural(
    sound: Tensor | np.ndarray,
    rate: float,
    azimuth_deg: float,
    elevation_deg: float = 0.0,
    *,
    hrtf: StrPath | HrtfSet = DEFAULT_HRTF,
) -> Tensor:
    """What two ears `(..., 2, time + taps − 1)` hear of mono `(..., time)` from a direction."""
    check_rate(rate)
    if not (math.isfinite(azimuth_deg) and -90 <= elevation_deg <= 90):
        raise TdenetError("the azimuth must be finite, and the elevation −90° to 90°")
    sound = torch.as_tensor(sound).float()
    if not sound.ndim or not sound.numel():
        raise AudioError("the sound must have the shape (..., time), and some samples")
    direction = unit_vectors(*torch.tensor([azimuth_deg, elevation_deg], dtype=torch.float64))
    hrtfs = hrtf if isinstance(hrtf, HrtfSet) else HrtfSet(hrtf)
    response = hrtfs.response(direction.numpy(), rate)
    return convolve(sound[..., None, :], torch.from_numpy(response).to(sound))
