"""The bank of Kaiser band-pass filters, and the unbiased cross-correlation in each band."""

import math

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor, nn

from tdenet.harmonics.base import FRAME, HOP, RATE, phasor
from tdenet.ops.curves import sample, toeplitz

DECIMATION = 16
LAGS = FRAME // DECIMATION - 1
_STOP_DB, _TRANSITION_HZ = 40.0, 40.0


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
        taps = signal.firwin(
            2 * self.margin + 1, (width + _TRANSITION_HZ / 2) / 2, window=("kaiser", beta), fs=RATE
        )
        centres = low + width * (np.arange(math.ceil((high - low) / width)) + 0.5)
        self.register_buffer("centres", torch.from_numpy(centres).float(), persistent=False)
        self.register_buffer("taps", torch.from_numpy(taps).float(), persistent=False)
        self.register_buffer(
            "response", torch.fft.rfft(self.taps, 4 * RATE).abs(), persistent=False
        )

    def forward(self, audio: Tensor) -> Tensor:
        """Frames `(batch, frames, bands, microphones, 16)` of the envelopes."""
        small = fft.next_fast_len(-(-audio.shape[-1] // DECIMATION))
        size, device = small * DECIMATION, audio.device
        offsets = torch.fft.fftfreq(small, 1 / small, device=device).round().long()
        nearest = (self.centres * size / RATE).round().long()
        bins = nearest[:, None] + offsets
        gaps = bins * (RATE / size) - self.centres[:, None]
        chosen = torch.fft.rfft(audio, size)[..., bins.clamp(0, size // 2)] * (
            self.gain(gaps) * (bins > 0)
        )
        time = torch.arange(small, device=device, dtype=torch.float32)
        turn = phasor(2 * math.pi * gaps[:, :1] * time * (DECIMATION / RATE))
        # The samples of a frame lie half a step either side of its centre.
        envelopes = (
            torch.fft.ifft(chosen * phasor(math.pi * offsets / small)) * turn * (2 / DECIMATION)
        )
        inner = envelopes[
            ..., self.margin // DECIMATION : (audio.shape[-1] - self.margin) // DECIMATION
        ]
        return inner.unfold(-1, FRAME // DECIMATION, HOP // DECIMATION).permute(0, 3, 2, 1, 4)

    def gain(self, frequencies: Tensor) -> Tensor:
        """Of a band, at so many hertz from its centre."""
        return sample(self.response, 4 * frequencies.abs().flatten()).view_as(frequencies)


def correlation_forms(weights: Tensor) -> Tensor:
    """Matrices `(..., 16, 16)` for sums of the unbiased correlation (equation 9) over its lags.

    With `weights` `(..., 31)` centred on lag 0, that sum for envelopes x and y is `xᴴ · form · y`.
    """
    overlaps = LAGS + 1 - torch.arange(-LAGS, LAGS + 1, device=weights.device).abs()
    return toeplitz(weights / (2 * overlaps))
