"""What StereoCRW needs of an encoder, and the plain way to provide it."""

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.settings import Configurable


class Encoder(Configurable):
    """Embeds the nodes of one channel, which are its samples, as unit vectors.

    An encoder need not hold a vector for each node: it only has to compare them.
    """

    oversample = 1
    """The steps a sample at which `similarity` compares."""
    exportable = False
    hears_level = False

    def forward(self, waves: Tensor, nodes: int, stride: int) -> Tensor:
        """Features `(batch, ...)` of `nodes` nodes, `stride` samples apart, in `(batch, time)`."""
        raise NotImplementedError

    def affinity(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        """Cosine similarities `(batch, nodes, nodes)` between two channels' features."""
        raise NotImplementedError

    def similarity(self, first: Tensor, second: Tensor, reach: int) -> Tensor:
        """`h₁(t) · h₂(t + τ)` at stride 1, as `(batch, voters, 2 * reach + 1)`."""
        raise NotImplementedError


class WindowEncoder(Encoder):
    """Embeds each node from the window around it, as the paper does. Subclasses write `embed`."""

    _MIN_WINDOW = 256
    _GROUP = 32  # Windows at a time at inference, which keeps activations small.

    def embed(self, windows: Tensor) -> Tensor:
        """Vectors `(windows, dimensions)` of any length for `(windows, time)`."""
        raise NotImplementedError

    def forward(self, waves: Tensor, nodes: int, stride: int) -> Tensor:
        waves = F.pad(waves, (0, max(nodes * stride + self._MIN_WINDOW - waves.shape[-1], 0)))
        windows = waves.unfold(-1, waves.shape[-1] - nodes * stride, stride)[:, :nodes]
        if self.training:
            vectors = self.embed(windows.flatten(0, 1))
        else:
            groups = (group for clip in windows for group in clip.split(self._GROUP))
            vectors = torch.cat([self.embed(group) for group in groups])
        return F.normalize(vectors.float(), dim=-1).unflatten(0, (-1, nodes))

    def affinity(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        return first @ second.mT

    def similarity(self, first: Tensor, second: Tensor, reach: int) -> Tensor:
        # Nodes near the edges lack some of their partners, and do not vote.
        partners = second.unfold(1, 2 * reach + 1, 1)
        return torch.einsum("bnd,bndl->bnl", first[:, reach:-reach], partners)
