"""What StereoCRW needs of an encoder, and the plain way to provide it."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from tdenet.settings import Configurable


class Encoder(Configurable):
    """Embeds the nodes of one channel, which are its samples, as unit vectors.

    An encoder need not hold a vector for each node: it only has to compare them.
    """

    plugin_group = "tdenet.encoders"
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

    _MIN_WINDOW = 256  # One frame of the paper's STFT.
    _WINDOW_STEP = 8  # So the paper's 1,220 samples and its code's 1,216 both give its 1,024.
    _GROUP = 32  # Windows at a time at inference, which keeps activations small.

    def training_group(self, length: int) -> int:
        """The most windows of `length` samples whose activations are held at once in training."""
        return sys.maxsize

    def embed(self, windows: Tensor) -> Tensor:
        """Vectors `(windows, dimensions)` of any length for `(windows, time)`."""
        raise NotImplementedError

    def forward(self, waves: Tensor, nodes: int, stride: int) -> Tensor:
        return self.embed_nodes(self.embed, waves, nodes, stride)

    def embed_nodes(
        self, embed: Callable[..., Tensor], waves: Tensor, nodes: int, stride: int, *rest: Tensor
    ) -> Tensor:
        """Unit vectors from `embed`, which gets windows and their waves' rows of `rest`.

        A training batch that is too large to hold goes in groups of whole waves, each of which is
        computed again in the backward pass. Batch norm takes its statistics over a group.
        """
        windows = self._windows(waves, nodes, stride)

        def embed_rows(rows: Tensor) -> Tensor:
            wave, node = rows // nodes, rows % nodes
            return embed(windows[wave, node], *(extra[wave] for extra in rest))

        rows = torch.arange(len(waves) * nodes, device=waves.device)
        waves_at_once = max(self.training_group(windows.shape[-1]) // nodes, 1)
        if not self.training:
            vectors = [embed_rows(group) for group in rows.split(self._GROUP)]
        elif len(waves) <= waves_at_once:
            vectors = [embed_rows(rows)]
        else:
            group_count = math.ceil(len(waves) / waves_at_once)
            groups = rows.view(-1, nodes).tensor_split(group_count)
            vectors = [self._recomputed(embed_rows, group.flatten()) for group in groups]
        return F.normalize(torch.cat(vectors).float(), dim=-1).unflatten(0, (-1, nodes))

    def _windows(self, waves: Tensor, nodes: int, stride: int) -> Tensor:
        """`(batch, nodes, length)`: the longest windows that lie `stride` samples apart."""
        span = (nodes - 1) * stride
        waves = F.pad(waves, (0, max(span + self._MIN_WINDOW - waves.shape[-1], 0)))
        length = (waves.shape[-1] - span) // self._WINDOW_STEP * self._WINDOW_STEP
        return waves.unfold(-1, length, stride)[:, :nodes]

    def _recomputed(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        result: Tensor = checkpoint(
            function,
            rows,
            use_reentrant=False,
            context_fn=lambda: (contextlib.nullcontext(), self._frozen_statistics()),
        )
        return result

    @contextlib.contextmanager
    def _frozen_statistics(self) -> Iterator[None]:
        """Keep a second pass over the same windows out of batch norm's running statistics."""
        norms = [module for module in self.modules() if isinstance(module, nn.BatchNorm2d)]
        momenta = [norm.momentum for norm in norms]
        for norm in norms:
            norm.momentum = 0.0
        try:
            yield
        finally:
            for norm, momentum in zip(norms, momenta, strict=True):
                norm.momentum = momentum

    def affinity(self, first: Tensor, second: Tensor, nodes: int, stride: int) -> Tensor:
        return first @ second.mT

    def similarity(self, first: Tensor, second: Tensor, reach: int) -> Tensor:
        # Nodes near the edges lack some of their partners, and do not vote.
        partners = second.unfold(1, 2 * reach + 1, 1)
        return torch.einsum("bnd,bndl->bnl", first[:, reach:-reach], partners)
