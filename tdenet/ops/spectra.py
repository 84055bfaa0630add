"""Short-time spectra, and the way back from a cross-spectrum to a curve over lag.

Spectra are pairs of real tensors, since ONNX has no complex numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

_P = ParamSpec("_P")
_R = TypeVar("_R")

_MAX_BASIS = 1 << 20  # Up to this many entries, a matrix product beats a zero-padded FFT.
_PRODUCT_SPEEDUP = 8  # It also may take this many times the operations, since they run faster.
# A wave fades in and out over this part of a frame, and at most this many samples. Longer removes
# more of a cut's click, and more of a short clip with it.
_FADES_A_FRAME, _MAX_FADE = 12, 256
_MAX_EXPORTED_DFT = 1024  # Up to this size, ONNX Runtime multiplies faster than it transforms.


class Spectrum(NamedTuple):
    """The real and imaginary parts, each `(..., bins)`."""

    real: Tensor
    imag: Tensor

    def power(self) -> Tensor:
        return torch.addcmul(self.real * self.real, self.imag, self.imag)

    def times_conjugate(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(
            torch.addcmul(self.real * other.real, self.imag, other.imag),
            self.imag * other.real - self.real * other.imag,
        )

    def real_product(self, other: "Spectrum") -> Tensor:
        """`Re(self · other*)`: for unit phases, the cosine of their difference."""
        return torch.addcmul(self.real * other.real, self.imag, other.imag)

    def scaled(self, weight: Tensor) -> "Spectrum":
        return Spectrum(self.real * weight, self.imag * weight)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Spectrum":
        """Apply a real linear function, such as a slice or a sum, to both parts."""
        return Spectrum(function(self.real), function(self.imag))

    def cross(self) -> "Spectrum":
        """`X₁ X₀*` of a pair `(..., 2, frames, bins)`, whose phase is `−ω τ`."""
        first, second = map(Spectrum, self.real.unbind(-3), self.imag.unbind(-3))
        return second.times_conjugate(first)


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Turn mixed precision off inside `function`, on the device of its first tensor."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        device = next(a.real.device.type for a in args if isinstance(a, Tensor | Spectrum))
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return function(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def constant(table: np.ndarray, like: Tensor) -> Tensor:
    """A cached table as a tensor like `like`. Exports hold it as a constant."""
    return torch.from_numpy(table).to(like)


def normalize(wave: Tensor) -> Tensor:
    """Give each channel of `(..., time)` zero mean and unit power. Silence stays zero."""
    # Dividing by the peak first keeps squares within float32 at any level.
    wave = wave / wave.abs().amax(-1, keepdim=True).clamp(min=1e-36)
    wave = wave - wave.mean(-1, keepdim=True)
    return wave * (wave.square().mean(-1, keepdim=True).clamp(min=1e-14)).rsqrt()


def _fade(wave: Tensor, length: int) -> Tensor:
    """Soften both ends. A cut is a click in both channels at once, and would vote for zero."""
    time = torch.arange(wave.shape[-1], device=wave.device)
    inside = (torch.minimum(time, time.flip(0)).to(wave.dtype) + 0.5) / length
    return wave * torch.sin(math.pi / 2 * inside.clamp(max=1)).square()


@full_precision
def stft(wave: Tensor, size: int, hop: int) -> Spectrum:
    """Hann-windowed spectra `(..., frames, size // 2)`, in which white noise has its own power.

    Frames reach past both ends, so that every sample counts. The Nyquist bin, which has no phase,
    is dropped.
    """
    overhang = (size - hop) // 2
    wave = _fade(wave, min(size // _FADES_A_FRAME, _MAX_FADE))
    return frame_spectra(F.pad(wave, (overhang, overhang + hop - 1)), size, hop)


@full_precision
def frame_spectra(wave: Tensor, size: int, hop: int) -> Spectrum:
    """Like `stft`, of the frames that lie wholly inside `wave`, as a stream needs them."""
    if torch.compiler.is_exporting() and size <= _MAX_EXPORTED_DFT:
        blocks = wave.narrow(-1, 0, wave.shape[-1] // hop * hop).unflatten(-1, (-1, hop))
        count = blocks.shape[-2] - size // hop + 1
        frames = torch.cat([blocks.narrow(-2, k, count) for k in range(size // hop)], dim=-1)
        return Spectrum(*(frames @ constant(basis, wave) for basis in _windowed_dft(size)))
    windowed = wave.unfold(-1, size, hop) * constant(_window(size), wave)
    parts = torch.view_as_real(torch.fft.rfft(windowed))
    return Spectrum(parts[..., :-1, 0].contiguous(), parts[..., :-1, 1].contiguous())


@full_precision
def lag_curve(cross: Spectrum, reach: int, oversample: int) -> Tensor:
    """`Σ Re(cross · exp(jωτ))` over the bins, at `τ = −reach … reach` in `1/oversample` samples.

    `cross` is `(..., size // 2)`, and the result `(..., 2 * reach + 1)`.
    """
    bins, like = cross.real.shape[-1], cross.real
    size = 2 * bins * oversample
    if bins * reach <= min(_MAX_BASIS, _PRODUCT_SPEEDUP * size * math.log2(size)):
        # The real part gives the even half of the curve, and the imaginary part the odd half.
        cosines, sines = (constant(table, like) for table in _lag_basis(bins, reach, size))
        even, odd = cross.real @ cosines, cross.imag @ sines
        return torch.cat([(even + odd)[..., 1:].flip(-1), even - odd], dim=-1)
    steps = torch.arange(-reach, reach + 1, device=like.device)
    spectrum = torch.complex(*cross.map(lambda part: F.pad(part, (0, size // 2 + 1 - bins))))
    # The inverse transform counts every bin twice but the first.
    curve = torch.fft.irfft(spectrum, size, norm="forward")[..., steps % size]
    return (curve + cross.real[..., :1]) / 2


@functools.lru_cache(maxsize=8)
def _window(size: int) -> np.ndarray:
    hann = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return (hann / np.linalg.norm(hann)).astype(np.float32)


def _windowed_dft(size: int) -> tuple[np.ndarray, np.ndarray]:
    cosines, sines = _lag_basis(size, size // 2 - 1, size)
    return cosines * _window(size)[:, None], -sines * _window(size)[:, None]


@functools.lru_cache(maxsize=16)
def _lag_basis(bins: int, reach: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    angle = 2 * np.pi / size * np.outer(np.arange(bins), np.arange(reach + 1))
    return np.cos(angle).astype(np.float32), np.sin(angle).astype(np.float32)
