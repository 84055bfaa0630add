"""The second part of TrackNet: which bins to trust, and the correlation curves that they give."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.activity import LAG_STEP, LAGS
from tdenet.estimators.layers import OUTPUT_INIT_SCALE, pointwise
from tdenet.estimators.tracknet.bins import BINS, FEATURES, WINDOW, Bins, by_frame
from tdenet.ops.spectra import Spectrum

_PATCH = 8  # Bins that share one step of the LSTM. Fewer would cost more steps.
_PATCHES = BINS // _PATCH
_PAIR_FEATURES = 4
_SUBTRACTIONS = 3  # Of diffuse sound, of the background, and of the spectrum before.


class BinWeighting(nn.Module):
    """Gives `maps` weights for each bin, and for each patch how much to take off its phase."""

    def __init__(self, channels: int, maps: int) -> None:
        super().__init__()
        self.curves, self.state_size = 2 * maps + 1, 2 * _PATCHES * channels
        self.stem = nn.Linear(FEATURES * _PATCH, channels, bias=False)
        self.position = nn.Parameter(torch.zeros(_PATCHES, channels))
        self.geometry = nn.Linear(_PAIR_FEATURES, channels)
        self.context = nn.Linear(channels, channels)
        self.recurrent = nn.LSTM(channels, channels)
        self.head = nn.Linear(2 * channels, maps * _PATCH + _SUBTRACTIONS)
        self.sharpness = nn.Parameter(torch.zeros(maps, 1))
        with torch.no_grad():
            self.head.weight *= OUTPUT_INIT_SCALE

    def forward(self, bins: Bins, spans: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The curves, a summary `(batch, frames, channels)`, and the next state.

        `spans` `(batch, 1)` are the longest delays in samples. The curves are
        `(batch, frames, curves, 2 * LAGS − 1)`, at twice the density of the lags.
        """
        # The phase by which each bin turns over the longest delay.
        turns = spans * (2 * math.pi / WINDOW * torch.arange(BINS, device=spans.device))
        x = self._embed(bins.features, turns, spans)
        start = state.view(-1, 2, _PATCHES, x.shape[-1]).transpose(0, 1).flatten(1, 2).to(x.dtype)
        remembered, ends = self.recurrent(x.flatten(1, 2), start.contiguous().chunk(2))
        remembered = remembered.view_as(x)
        from_now, from_past = self.head.weight.chunk(2, dim=1)
        outputs = pointwise(x, from_now, self.head.bias).add_(pointwise(remembered, from_past))
        summary = by_frame(remembered.mean(2).transpose(0, 1)).mean(2)
        state = torch.cat([end.view(-1, self.state_size // 2) for end in ends], dim=1)
        return self._curves(outputs.transpose(0, 1), bins, turns), summary, state

    def _embed(self, features: Tensor, turns: Tensor, spans: Tensor) -> Tensor:
        """`(spectra, batch, patches, channels)`, each with a summary of its spectrum."""
        centres = turns[:, _PATCH // 2 :: _PATCH]
        size = size_feature(spans).expand_as(centres)
        pair = [_diffuse_coherence(centres), (centres / 4).tanh(), size, size.abs()]
        offset = self.position + self.geometry(torch.stack(pair, dim=-1))
        # As a convolution with a patch's bins for channels, the stem needs no copy of the features.
        patches = features.flatten(2).unflatten(-1, (-1, _PATCH)).permute(0, 3, 1, 2)
        kernel = self.stem.weight.view(-1, FEATURES, _PATCH).mT[..., None]
        x = F.conv2d(patches, kernel)[:, :, 0].mT.unflatten(1, (-1, _PATCHES))
        x = x.add_(offset[:, None]).relu_().transpose(0, 1)
        return x.contiguous() + self.context(x.mean(2, keepdim=True))

    def _curves(self, outputs: Tensor, bins: Bins, turns: Tensor) -> Tensor:
        maps, shares = outputs.split([outputs.shape[-1] - _SUBTRACTIONS, _SUBTRACTIONS], dim=-1)
        # From (batch, spectra, patches, maps * bins of a patch) to (batch, spectra, maps, BINS).
        weights = maps.unflatten(-1, (-1, _PATCH)).transpose(2, 3).flatten(-2).sigmoid_()
        phase = _cleaned_phase(bins, by_frame(shares.float() / 2), turns)
        phase = phase.map(lambda part: part.to(weights.dtype)[:, :, None])
        angles = turns[:, None] * (LAG_STEP / 2 * torch.arange(LAGS, device=turns.device))[:, None]
        basis = angles.cos() / 8, angles.sin() / 8

        curves = by_frame(_correlations(phase, *basis, weights))
        squashed = (curves * (1 + curves.abs()).rsqrt()).mean(2)
        # One source rules most spectra, so their peaks tell apart sources whose curves would merge.
        votes = (curves * self.sharpness.exp()).softmax(-1).mean(2)
        steady = _correlations(bins.background, *basis) / 4
        return torch.cat([squashed, (2 * LAGS * votes + 0.1).sqrt() - 1, steady.asinh()], dim=2)


def size_feature(spans: Tensor) -> Tensor:
    """A pair's size as the networks take it, from its longest delay in samples: 0 at 17 cm."""
    return (spans / 8).log()


def _cleaned_phase(bins: Bins, shares: Tensor, turns: Tensor) -> Spectrum:
    """`(batch, spectra, BINS)`. Diffuse sound adds to the real part, and would pull towards 0."""
    diffuse_share, background_share, last_share = shares[..., None, :].unbind(-1)

    def patched(values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, _PATCH))

    def cleaned(phase: Tensor, background: Tensor, last_phase: Tensor) -> Tensor:
        rest = torch.addcmul(patched(phase), background_share, patched(background))
        return torch.addcmul(rest, last_share, patched(last_phase))

    real, imag = map(cleaned, bins.phase, bins.background, bins.last_phase)
    real = torch.addcmul(real, diffuse_share, patched(_diffuse_coherence(turns))[:, None, None])
    return Spectrum(real, imag).map(lambda part: part.flatten(-2).flatten(1, 2))


def _diffuse_coherence(turns: Tensor) -> Tensor:
    return (turns + 1e-6).sin() / (turns + 1e-6)


def _correlations(
    cross: Spectrum, cosines: Tensor, sines: Tensor, weights: Tensor | float = 1.0
) -> Tensor:
    """`lag_curve` of `(batch, n, m, BINS)`, with a basis `(batch, LAGS, BINS)` for each pair."""
    # The product is faster with its long side last.
    even = (cosines @ (cross.real * weights).flatten(1, 2).mT).mT.float()
    odd = (sines @ (cross.imag * weights).flatten(1, 2).mT).mT.float()
    curves = torch.cat([(even + odd)[..., 1:].flip(-1), even - odd], dim=-1)
    return curves.unflatten(1, (cross.real.shape[1], -1))
