"""The supervised baseline with the input and the votes of the code published with StereoCRW."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.estimators.pgcc import BETAS, Pgcc
from tdenet.estimators.published_gcc import spread_windows
from tdenet.ops.curves import histogram
from tdenet.ops.gradients import with_gradient_of
from tdenet.ops.spectra import full_precision

_WINDOWS_AT_ONCE = 128  # At inference. It holds the full network's activations to about 100 MB.
_TINY = 1e-20  # The authors' guard against an empty bin.


class PublishedPgcc(Pgcc, kind="published-pgcc"):
    """Each window's GCC-PHAT-β gives one vote. In training, a clip's first window votes alone."""

    class Options(Pgcc.Options):
        window: int = Field(default=1024, ge=64, le=1 << 20)
        """In samples at 16 kHz."""
        votes: int = Field(default=128, ge=1, le=4096)
        """Windows, spread evenly over the clip, that each give a delay."""
        decode: Literal["mean", "mode"] = "mean"
        """Whether their `mean` or their `mode` is the answer."""

    exportable = False
    hears_level = True
    max_lag = 24  # ±1.5 ms.
    # The mode's cluster is three steps wide: ±0.047 samples, where the authors have ±0.05.
    oversample = 32
    reach = max_lag * oversample

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.decode = self.options.decode

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        count = 1 if self.training else self.options.votes
        windows = spread_windows(pairs, self.options.window, count).transpose(1, 2)
        rows = windows.flatten(0, 1)
        groups = [rows] if self.training else rows.split(_WINDOWS_AT_ONCE)
        delays = torch.cat([self._regress(_gcc_images(group, self.max_lag)) for group in groups])
        steps = delays.view(windows.shape[:2]) * self.oversample
        # A vote past the search counts at its limit, and keeps the gradient that brings it back.
        # It stays just inside, where both of its cells have a share and so a gradient.
        limit = reach - 0.25
        inside = with_gradient_of(steps.clamp(-limit, limit), steps)
        return (histogram(inside + reach, 2 * reach + 1),)

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        return evidence[0].clamp(min=1e-30).log()


@full_precision
def _gcc_images(windows: Tensor, max_lag: int) -> Tensor:
    """GCC-PHAT-β `(windows, 11, 2 * max_lag + 1)` of the untapered `(windows, 2, time)`.

    Row β is the inverse transform of `X₁X₀* / |X₁X₀*| ** β`, and is not normalised.
    """
    size = 2 * max(windows.shape[-1], max_lag + 1)
    first, second = torch.fft.rfft(windows.float(), size).unbind(1)
    cross = (second * first.conj())[:, None]
    betas = torch.linspace(0, 1, BETAS, device=windows.device)[:, None]
    lags = torch.arange(-max_lag, max_lag + 1, device=windows.device)
    whitened = cross / (cross.abs() ** betas + _TINY)
    images: Tensor = torch.fft.irfft(whitened, size)[..., lags]
    return images
