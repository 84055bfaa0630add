"""Monaural spectral cues: a pinna carves notches into a spectrum that was mostly smooth."""

import torch
from torch import Tensor, nn

# Below this, a head hardly shapes the spectrum, and a band holds single harmonics of a voice.
_LOWEST_HZ = 700.0
# Narrow enough to show a pinna's notch, and wide enough to smooth over most harmonics.
_BANDS_AN_OCTAVE = 6
# The curvature is taken over this many bands to each side, to see narrow and broad notches alike.
_SPANS = (1, 2, 4)
# The usual curvature of a source's own log power, from band to band. Less would take the source's
# own formants for the pinna's.
_SOURCE_CURVATURE = 1.0
# The most that these cues can count against a direction. They rest on a guess about the source, so
# they may break a tie between the ears, and must not overrule them.
_MAX_NATS = 6.0
# The weight of each band's Cauchy loss. It is under 1, since the bands and the spans overlap.
_BAND_WEIGHT = 0.7
# Noise cannot be louder than the quietest band, so it is held to this share of that.
_MAX_NOISE_SHARE = 0.9
# The relative error of the noise's power. A band near the noise is that much less sure.
_NOISE_ERROR = 0.3
# With the noise taken off, a band keeps at least the noise's power over this, 13 dB down.
_MAX_SUBTRACTION = 20


class SpectralCues(nn.Module):
    """Scores each direction by how smooth the source's spectrum would have to be.

    A symmetric head, such as the MIT KEMAR, gives both ears the same sound from anywhere between
    ahead, above and behind, so no comparison of the ears can tell these apart. `gains` is
    `(directions, bins)`: the power that reaches both ears together.
    """

    filter_bank: Tensor
    """`(bins, bands)`: triangles on a logarithmic axis."""
    curvatures: Tensor
    """`(directions, triples)`: those of each direction's gains."""
    source_deviations: Tensor
    """`(triples,)`: how far a source's own spectrum usually moves each curvature."""

    def __init__(self, gains: Tensor, frequencies: Tensor, mask: Tensor) -> None:
        super().__init__()
        bank = _filter_bank(frequencies, mask)
        self.register_buffer("filter_bank", bank, persistent=False)
        self.register_buffer("curvatures", _curvatures(gains @ bank + 1e-20), persistent=False)
        below, here, _ = _triples(torch.arange(bank.shape[1]))
        deviations = _SOURCE_CURVATURE * (here - below).sqrt()
        self.register_buffer("source_deviations", deviations, persistent=False)

    def forward(self, power: Tensor, noise: Tensor) -> Tensor:
        """Log-likelihoods `(batch, directions)` of `(batch, bins)` in `(batch, 1)` of noise."""
        bands = power @ self.filter_bank
        if bands.shape[-1] < 3:
            return power.new_zeros(len(power), len(self.curvatures))
        noise = noise.minimum(_MAX_NOISE_SHARE * bands.amin(-1, keepdim=True)) + 1e-20
        clean = (bands - noise).clamp(min=noise / _MAX_SUBTRACTION)
        # The variances of three log powers add up to that of their second difference.
        below, here, above = _triples((_NOISE_ERROR * noise / clean).square())
        variance = self.source_deviations**2 + below + 4 * here + above
        residuals = _curvatures(clean)[:, None] - self.curvatures
        cost = _BAND_WEIGHT * (residuals.square() / variance[:, None]).log1p().sum(-1)
        excess = cost - cost.amin(-1, keepdim=True)
        return -_MAX_NATS * (excess / (4 * _MAX_NATS)).tanh()


def _filter_bank(frequencies: Tensor, mask: Tensor) -> Tensor:
    """`(bins, bands)` that each add up to 1. A band that `mask` cuts into is left out."""
    band_of_bin = _BANDS_AN_OCTAVE * (frequencies.clamp(min=1) / _LOWEST_HZ).log2().float()
    centres = torch.arange(max(int(band_of_bin[-1]), 0))
    triangles = (1 - (band_of_bin[:, None] - centres).abs()).clamp(min=0)
    areas = triangles.sum(0)
    triangles = triangles[:, (mask @ triangles > 0.99 * areas) & (areas > 0)]
    return triangles / triangles.sum(0)


def _triples(values: Tensor) -> tuple[Tensor, ...]:
    """The bands below, at and above each band, for each of the spans."""
    spans = [(values[..., : -2 * s], values[..., s:-s], values[..., 2 * s :]) for s in _SPANS]
    return tuple(torch.cat(parts, dim=-1) for parts in zip(*spans, strict=True))


def _curvatures(power: Tensor) -> Tensor:
    """The second differences `(..., triples)` of the logarithm of `(..., bands)`."""
    below, here, above = _triples(power.log())
    return below - 2 * here + above
