"""The early room response at each device, from the pairs' cross-correlations alone.

The cross-spectrum of devices m and n is `H_m · conj(H_n)`, times the source's power. That leaves a
filter common to all responses open, and the true one is that which makes them sparse: this is
multichannel sparse blind deconvolution, by a power iteration that keeps only the peaks.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

# In simulated meetings, 7 iterations leave twice the wrong peaks of 15, and 30 hardly fewer.
_ITERATIONS = 20
# What stands this many deviations high is a path. Lower fits the noise, and higher leaves
# reflections out, which then show as false peaks at the other devices. 2 to 3 do alike.
_PATH_DEVIATIONS = 2.5
# It also needs this share of the highest, or without noise false peaks would never be dropped.
_PATH_SHARE = 0.1
# A frequency with this share of the mean coherence has half its weight. Lower sharpens the peaks,
# and lets in more noise.
_HALF_WEIGHT_SHARE = 0.3


def room_responses(correlations: Tensor) -> Tensor:
    """`(devices, lags)` from `(devices, devices, lags)`, both with lag 0 at `lags // 2`.

    Entry `(a, b)` peaks at b's paths less a's, and is zero where unknown, as it is for `a == b`.
    Some path of each device must lie at lag 0. The responses' scales are arbitrary.
    """
    size = correlations.shape[-1]
    tapered = F.normalize(correlations * torch.hann_window(size).sqrt(), dim=-1)
    cross_spectra = torch.fft.rfft(torch.fft.ifftshift(tapered, dim=-1))
    coherence = cross_spectra.abs().square().mean((0, 1)).sqrt()
    cross_spectra /= coherence + _HALF_WEIGHT_SHARE * coherence.mean()

    filters = torch.ones_like(cross_spectra[0])
    for _ in range(_ITERATIONS):
        # Each device against the others' matched filters, whose sum is about the dry source.
        responses = torch.fft.irfft((cross_spectra * filters[:, None]).sum(0), size)
        # By the mean magnitude, which a few peaks hardly raise.
        deviation = responses.abs().mean(-1, keepdim=True) * (torch.pi / 2) ** 0.5
        floor = (_PATH_DEVIATIONS * deviation).maximum(_PATH_SHARE * responses.amax(-1, True))
        paths = (responses - floor).clamp(min=0)
        filters = torch.fft.rfft(F.normalize(paths, dim=-1))
    return torch.fft.fftshift(responses, dim=-1)
