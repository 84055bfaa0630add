"""The small convolutional networks that the shipped models are made of."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.ops.spectra import full_precision

# Bins in a patch. More make the layers cheaper, and coarser. Stored models depend on it.
_PATCH = 4
OUTPUT_INIT_SCALE = 0.3
"""A layer that gives weights to bins starts this small, so that training starts near plain GCC."""
# Lets activations of about unit size give sharp scores. Stored models depend on it.
_LOGIT_SCALE = 3


class PatchNet(nn.Module):
    """Maps `(batch, inputs, frames, bins)` to `(batch, outputs, frames, bins)`.

    It works on patches of four bins, which keeps channels wide and activations small. Residual
    layers look along frequency and along time in turn; halfway, each patch also sees a summary of
    its frame and of the whole clip.
    """

    def __init__(self, inputs: int, outputs: int, *, bins: int, channels: int, layers: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs * _PATCH, channels, (3, 1), padding=(1, 0))
        self.position = nn.Parameter(torch.zeros(bins // _PATCH, channels))
        self.layers = nn.ModuleList()
        for layer in range(layers):
            spread = 1 + layer // 2
            if layer % 2:  # Along time.
                kernel, dilation = (3, 1), (2 * spread, 1)
            else:
                kernel, dilation = (1, 3), (1, spread)
            padding = (dilation[0] * (kernel[0] // 2), dilation[1] * (kernel[1] // 2))
            self.layers.append(nn.Conv2d(channels, channels, kernel, 1, padding, dilation))
        self.context = nn.Linear(2 * channels, channels)
        self.head = nn.Conv2d(channels, outputs * _PATCH, 1)
        with torch.no_grad():
            self.head.weight *= OUTPUT_INIT_SCALE

    def forward(self, features: Tensor) -> Tensor:
        x = _on_patches(self.stem, features)
        x += self.position.T[:, None].to(x.dtype)
        for number, layer in enumerate(self.layers):
            if number == len(self.layers) // 2:
                frame = x.permute(0, 2, 3, 1).mean(2)
                summary = torch.cat([frame, frame.mean(1, keepdim=True).expand_as(frame)], dim=-1)
                x += self.context(F.relu(summary)).mT[..., None]
            x = layer(F.relu(x)).add_(x)
        return _from_patches(self.head(x.relu_()))


class FrequencyNet(nn.Module):
    """Maps `(batch, inputs, bins)` to `(batch, outputs, bins)`, and a summary of all bins."""

    def __init__(self, inputs: int, outputs: int, *, bins: int, channels: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs * _PATCH, 2 * channels, 1)
        self.position = nn.Parameter(torch.zeros(bins // _PATCH, 2 * channels))
        self.layer = nn.Conv2d(2 * channels, 2 * channels, (1, 3), padding=(0, 1))
        self.summary = nn.Linear(2 * channels, channels)
        self.context = nn.Linear(channels, 2 * channels)
        self.head = nn.Conv2d(2 * channels, outputs * _PATCH, 1)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        x = _on_patches(self.stem, features[:, :, None])
        x = x + self.position.T[:, None].to(x.dtype)
        x = x + self.layer(F.relu(x))
        summary = F.relu(self.summary(F.relu(x).mean((2, 3))))
        x = x + self.context(summary)[..., None, None]
        return _from_patches(self.head(F.relu(x)))[:, :, 0], summary


class LagNet(nn.Module):
    """Maps curves `(batch, inputs, lags)` to logits `(batch, lags − 2 * margin)`.

    A summary of the clip mixes the curves directly, starting from the first alone, and steers the
    layers that refine that mix. Nothing is padded, so a lag's logit does not depend on how wide
    the search is.
    """

    _DILATIONS = (2, 6)  # With the stem, they see every lag within `margin`.
    margin = 1 + sum(_DILATIONS)

    def __init__(self, inputs: int, *, context: int, channels: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, channels, (1, 3))
        self.context = nn.Linear(context, channels)
        self.layers = nn.ModuleList(
            nn.Conv2d(channels, channels, (1, 3), dilation=(1, d)) for d in self._DILATIONS
        )
        self.head = nn.Linear(channels, 1, bias=False)
        self.shortcut = nn.Linear(context, inputs)
        with torch.no_grad():
            self.shortcut.weight.zero_()
            self.shortcut.bias.copy_(torch.arange(inputs) == 0)

    @full_precision  # Sub-sample delays rest on small differences between neighbouring logits.
    def forward(self, curves: Tensor, context: Tensor) -> Tensor:
        x = self.stem(curves[:, :, None].contiguous(memory_format=torch.channels_last))
        x = x + self.context(context.float())[..., None, None]
        for layer, trim in zip(self.layers, self._DILATIONS, strict=True):
            x = x[..., trim:-trim] + layer(F.relu(x))
        learned = self.head(F.relu(x)[:, :, 0].mT)[..., 0]
        direct = (self.shortcut(context.float())[..., None] * curves).sum(1)
        return _LOGIT_SCALE * (learned + direct[:, self.margin : -self.margin])


def pointwise(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` on `(batch, n, m, inputs)`, by a kernel twice as fast for narrow layers."""
    # A dilation means nothing to this kernel, but without one it would not be chosen on a CPU.
    kernel = weight[..., None, None]
    return F.conv2d(values.permute(0, 3, 1, 2), kernel, bias, dilation=2).permute(0, 2, 3, 1)


def _on_patches(stem: nn.Conv2d, features: Tensor) -> Tensor:
    """Apply `stem`, whose input channels are the four bins of a patch for each feature.

    A stride does that without a copy of the features. The result has its channels last in memory,
    as the later kernels prefer.
    """
    kernel = stem.weight[..., 0].unflatten(1, (-1, _PATCH)).mT
    patches = F.conv2d(features, kernel, stem.bias, (1, _PATCH), stem.padding)
    return patches.contiguous(memory_format=torch.channels_last)


def _from_patches(patches: Tensor) -> Tensor:
    maps = patches.permute(0, 2, 3, 1).unflatten(-1, (-1, _PATCH))
    return maps.permute(0, 3, 1, 2, 4).flatten(-2).float()
