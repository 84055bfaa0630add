"""The modulated complex lapped transform (Malvar, 1999)."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import TdenetError


def mclt(
    wave: Tensor, size: int = 1024, *, window: Tensor | None = None, hop: int | None = None
) -> Tensor:
    """Complex coefficients `(..., frames, size // 2)` of the whole frames of `(..., time)`.

    With M = size / 2, coefficient k is `√(2/M) Σ h(n) x(n) exp(−jπ (n + (M + 1)/2)(k + ½) / M)`.
    Its real part is the MDCT. The window h is a sine unless given, and the hop M.
    """
    wave, half = torch.as_tensor(wave), size // 2
    if size < 2 or size % 2 or not wave.ndim:
        raise TdenetError(f"mclt needs (..., time) and an even size, not {size}")
    wave = wave if wave.dtype == torch.float64 else wave.float()
    time = torch.arange(size, dtype=torch.float64)
    window = torch.sin(math.pi * (time + 0.5) / size) if window is None else window.cpu().double()
    # With a twiddle factor before it and one after, the transform is a plain FFT.
    pre_twiddle = math.sqrt(2 / half) * window * torch.exp(-1j * math.pi * time / size)
    post_twiddle = torch.exp(-1j * math.pi * (half + 1) / 2 * (time[:half] + 0.5) / half)
    pre_twiddle = pre_twiddle.to(wave.device, wave.dtype.to_complex())
    post_twiddle = post_twiddle.to(pre_twiddle)
    hop = hop or half
    count = max((wave.shape[-1] - size) // hop + 1, 0)
    frames = F.pad(wave, (0, max(size - wave.shape[-1], 0))).unfold(-1, size, hop)
    twiddled = torch.complex(frames * pre_twiddle.real, frames * pre_twiddle.imag)
    return torch.fft.fft(twiddled)[..., :count, :half] * post_twiddle
