"""The bank of Kaiser band-pass filters, and the unbiased cross-correlation in each band."""

import math

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor, nn

from tdenet.harmonics.base import FRAME, HOP, RATE, phasor
from tdenet.ops.curves import sample, toeplitz

DECIMATION = 16
"""The envelopes are sampled at 500 Hz, and frames and hops are whole numbers of their samples."""
LAGS = FRAME // DECIMATION - 1
"""To each side of zero: all at which two frames of an envelope overlap."""
# Steeper filters keep near harmonics apart, and are longer, which smears them over more frames.
_STOP_DB, _TRANSITION_HZ = 40.0, 40.0
_POINTS_PER_HZ = 4  # Of the table of a filter's gain.


class FilterBank(nn.Module):
    """Bands of `width` hertz from `low` to `high`.

    A band is narrow, so it is kept as its complex envelope at 500 Hz, which holds all of it. The
    filters are symmetric about time zero, which is what compensating their delay amounts to.
    """

    centres: Tensor
    taps: Tensor
    response: Tensor

    def __init__(self, low: float, high: float, width: float) -> None:
        super().__init__()
        length, beta = signal.kaiserord(_STOP_DB, _TRANSITION_HZ / (RATE / 2))
        self.margin = DECIMATION * math.ceil(length / 2 / DECIMATION)
        cutoff = (width + _TRANSITION_HZ / 2) / 2
        taps = signal.firwin(2 * self.margin + 1, cutoff, window=("kaiser", beta), fs=RATE)
        centres = low + width * (np.arange(math.ceil((high - low) / width)) + 0.5)
        self.register_buffer("centres", torch.from_numpy(centres).float(), persistent=False)
        self.register_buffer("taps", torch.from_numpy(taps).float(), persistent=False)
        response = torch.fft.rfft(self.taps, _POINTS_PER_HZ * RATE).abs()
        self.register_buffer("response", response, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Frames `(batch, frames, bands, microphones, 16)` of the envelopes."""
        length = fft.next_fast_len(math.ceil(audio.shape[-1] / DECIMATION))  # Of an envelope.
        size, device = length * DECIMATION, audio.device
        offsets = torch.fft.fftfreq(length, 1 / length, device=device).round().long()
        centre_bins = (self.centres * size / RATE).round().long()
        bins = centre_bins[:, None] + offsets
        from_centre_hz = bins * (RATE / size) - self.centres[:, None]
        gains = self.gain(from_centre_hz) * (bins > 0)
        bands = torch.fft.rfft(audio, size)[..., bins.clamp(0, size // 2)] * gains
        # The samples of a frame lie half a step either side of its centre.
        half_step = phasor(math.pi * offsets / length)
        # A band's centre lies between two bins, and the difference is demodulated here.
        time = torch.arange(length, device=device, dtype=torch.float32)
        carrier = phasor(2 * math.pi * from_centre_hz[:, :1] * time * (DECIMATION / RATE))
        envelopes = torch.fft.ifft(bands * half_step) * carrier * (2 / DECIMATION)
        first, last = self.margin // DECIMATION, (audio.shape[-1] - self.margin) // DECIMATION
        inner = envelopes[..., first:last]
        return inner.unfold(-1, FRAME // DECIMATION, HOP // DECIMATION).permute(0, 3, 2, 1, 4)

    def gain(self, frequencies: Tensor) -> Tensor:
        """Of a band, at so many hertz from its centre."""
        places = _POINTS_PER_HZ * frequencies.abs().flatten()
        return sample(self.response, places).view_as(frequencies)


def correlation_forms(weights: Tensor) -> Tensor:
    """Matrices `(..., 16, 16)` for sums of the unbiased correlation (equation 9) over its lags.

    With `weights` `(..., 31)` centred on lag 0, that sum for envelopes x and y is `xᴴ · form · y`.
    """
    overlaps = LAGS + 1 - torch.arange(-LAGS, LAGS + 1, device=weights.device).abs()
    return toeplitz(weights / (2 * overlaps))
