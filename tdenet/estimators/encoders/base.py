"""What StereoCRW needs of an encoder, and the plain way to provide it."""

from collections.abc import Callable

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
    needs_face = False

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
        return self.embed_nodes(self.embed, waves, nodes, stride)

    def embed_nodes(
        self, embed: Callable[..., Tensor], waves: Tensor, nodes: int, stride: int, *rest: Tensor
    ) -> Tensor:
        """Unit vectors from `embed`, which gets windows and their waves' rows of `rest`."""
        waves = F.pad(waves, (0, max(nodes * stride + self._MIN_WINDOW - waves.shape[-1], 0)))
        windows = waves.unfold(-1, waves.shape[-1] - nodes * stride, stride)[:, :nodes]
        rows = torch.arange(len(waves) * nodes, device=waves.device)
        groups = [rows] if self.training else rows.split(self._GROUP)
        vectors = torch.cat(
            [embed(windows[g // nodes, g % nodes], *(x[g // nodes] for x in rest)) for g in groups]
        )
        return F.normalize(vectors.float(), dim=-1).unflatten(0, (-1, nodes))

    def affinity(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        return first @ second.mT

    def similarity(self, first: Tensor, second: Tensor, reach: int) -> Tensor:
        # Nodes near the edges lack some of their partners, and do not vote.
        partners = second.unfold(1, 2 * reach + 1, 1)
        return torch.einsum("bnd,bndl->bnl", first[:, reach:-reach], partners)
