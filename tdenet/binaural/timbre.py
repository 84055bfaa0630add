"""What one ear can tell: a pinna carves notches into a spectrum that was mostly smooth."""

import torch
from torch import Tensor, nn

_LOWEST_HZ, _BANDS_AN_OCTAVE = 700.0, 6
_ROUGHNESS = 1.0  # The usual bend of a source's log power from band to band.
_MAX_NATS = 6.0
_SPANS = (1, 2, 4)
_UNDER = 0.9  # Noise cannot be louder than the quietest band.
_DOUBT = 0.3  # How far the noise may be off.


class Timbre(nn.Module):
    """Scores each direction by how smooth the source would have to be.

    A symmetric head, such as the MIT KEMAR, gives both ears the same sound from anywhere between
    ahead, above and behind, so no comparison of the ears can tell these apart. `gains` is
    `(directions, bins)`: the power that reaches both ears together.
    """

    bands: Tensor
    bends: Tensor
    roughness: Tensor

    def __init__(self, gains: Tensor, frequencies: Tensor, mask: Tensor) -> None:
        super().__init__()
        place = _BANDS_AN_OCTAVE * (frequencies.clamp(min=1) / _LOWEST_HZ).log2().float()
        bands = (1 - (place[:, None] - torch.arange(max(int(place[-1]), 0))).abs()).clamp(min=0)
        bands = bands[:, (mask @ bands > 0.99 * bands.sum(0)) & (bands.sum(0) > 0)]
        self.register_buffer("bands", bands / bands.sum(0), persistent=False)
        self.register_buffer("bends", _bends(gains @ self.bands + 1e-20), persistent=False)
        below, here, _ = _triples(torch.arange(bands.shape[1]))
        self.register_buffer("roughness", _ROUGHNESS * (here - below).sqrt(), persistent=False)

    def forward(self, power: Tensor, noise: Tensor) -> Tensor:
        """Log-likelihoods `(batch, directions)` of `(batch, bins)` in `(batch, 1)` of noise."""
        banded = power @ self.bands
        if banded.shape[-1] < 3:
            return power.new_zeros(len(power), len(self.bends))
        noise = noise.minimum(_UNDER * banded.amin(-1, keepdim=True)) + 1e-20
        clean = (banded - noise).clamp(min=noise / 20)
        doubts = _triples((_DOUBT * noise / clean).square())
        variance = self.roughness**2 + doubts[0] + 4 * doubts[1] + doubts[2]
        misfits = (_bends(clean)[:, None] - self.bends).square() / variance[:, None]
        cost = 0.7 * misfits.log1p().sum(-1)
        return -_MAX_NATS * ((cost - cost.amin(-1, keepdim=True)) / (4 * _MAX_NATS)).tanh()


def _triples(values: Tensor) -> tuple[Tensor, ...]:
    """The bands below, at and above each band, for each of the spans."""
    spans = [(values[..., : -2 * s], values[..., s:-s], values[..., 2 * s :]) for s in _SPANS]
    return tuple(torch.cat(parts, dim=-1) for parts in zip(*spans, strict=True))


def _bends(power: Tensor) -> Tensor:
    below, here, above = _triples(power.log())
    return below - 2 * here + above
