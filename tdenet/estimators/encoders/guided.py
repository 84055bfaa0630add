"""Encoders into which a face vector is fused."""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.estimators.encoders.base import Encoder
from tdenet.estimators.encoders.resnet import ResNet9
from tdenet.estimators.encoders.spectral import PhaseEncoder
from tdenet.estimators.faces import FACE_SIZE
from tdenet.estimators.layers import OUTPUT_INIT_SCALE
from tdenet.ops.spectra import stft
from tdenet.settings import Settings


class GuidedEncoder(Encoder):
    """An encoder of one channel and one face."""

    needs_face = True

    def guided(self, waves: Tensor, faces: Tensor, nodes: int, stride: int) -> Tensor:
        """Like `forward`, with a vector `(batch, FACE_SIZE)` for each wave."""
        raise NotImplementedError


class GuidedResNet9(ResNet9, GuidedEncoder, kind="guided-resnet9"):
    """The paper's: the face is joined to every time and frequency after the second block."""

    hop = 160  # The paper's, for the audio-visual task.
    fused_channels = FACE_SIZE

    def guided(self, waves: Tensor, faces: Tensor, nodes: int, stride: int) -> Tensor:
        return self.embed_nodes(self._embed_with, waves, nodes, stride, faces)

    def _embed_with(self, windows: Tensor, faces: Tensor) -> Tensor:
        x = self.early(windows)
        tiled = faces[..., None, None].expand(-1, -1, *x.shape[-2:]).to(x.dtype)
        return self.late(torch.cat([x, tiled], dim=1))


class GuidedSpectralEncoder(PhaseEncoder, GuidedEncoder, kind="guided-spectral"):
    """Weights the bins in which the face's owner is heard.

    A voice shows in the whole of a frame, in its pitch and timbre, so each layer mixes all
    frequencies. The face scales and shifts the activations of each (FiLM).
    """

    class Options(Settings):
        channels: int = Field(default=160, gt=0, le=4096)
        """Of the network over time."""
        layers: int = Field(default=4, ge=1, le=64)
        """Its residual layers."""
        dropout: float = Field(default=0.1, ge=0, lt=1)
        """Its probability."""

    _SIZE, _HOP = 512, 256  # Frames of 32 ms resolve a voice's harmonics.

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        bins, channels = self._SIZE // 2, self.options.channels
        self.stem = nn.Linear(2 * bins, channels)
        self.layers = nn.ModuleList(
            _GuidedLayer(channels, 2 ** (layer % 4), self.options.dropout)
            for layer in range(self.options.layers)
        )
        self.head = nn.Linear(channels, bins)
        self.emphasis = nn.Parameter(torch.full((bins,), 0.5))
        with torch.no_grad():
            self.head.weight *= OUTPUT_INIT_SCALE

    def guided(self, waves: Tensor, faces: Tensor, nodes: int, stride: int) -> Tensor:
        spectra = stft(waves, self._SIZE, self._HOP)
        # The factors and the offset bring the features to about zero mean and unit size.
        level = 0.25 * (spectra.power() + 1e-5).log()
        harmonics = level - level.roll(2, -1)
        x = self.stem(torch.cat([level + 0.8, 2 * harmonics], dim=-1))
        for layer in self.layers:
            x = layer(x, faces)
        mask = F.logsigmoid(2 * self.head(F.layer_norm(x, x.shape[-1:])).float())
        return self.weigh(spectra, (mask + self.emphasis * level)[:, None])


class _GuidedLayer(nn.Module):
    """A residual layer on `(batch, frames, channels)` that sees the frames `reach` to each side."""

    def __init__(self, channels: int, reach: int, dropout: float) -> None:
        super().__init__()
        self.reach = reach
        self.inputs = nn.Linear(channels, channels)
        self.taps = nn.Parameter(0.5 * torch.randn(2, channels))
        self.face = nn.Linear(FACE_SIZE, 2 * channels)
        self.dropout = nn.Dropout(dropout)
        self.outputs = nn.Linear(channels, channels)

    def forward(self, x: Tensor, faces: Tensor) -> Tensor:
        # A unit vector's entries are small, and the factor brings them to about unit size.
        scale, shift = self.face(8 * faces)[:, None].chunk(2, dim=-1)
        y = self.inputs(F.layer_norm(x, x.shape[-1:]))
        padded = F.pad(y, (0, 0, self.reach, self.reach))
        before, after = self.taps.to(y.dtype)
        y = y + before * padded[:, : -2 * self.reach] + after * padded[:, 2 * self.reach :]
        change: Tensor = self.outputs(F.relu(torch.addcmul(shift, y, 1 + scale)))
        # Whole channels are dropped, which costs a fraction of dropping single frames.
        return torch.addcmul(x, change, self.dropout(torch.ones_like(change[:, :1])))
