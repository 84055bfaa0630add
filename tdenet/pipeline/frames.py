"""Sliding windows over audio that arrives in blocks of any size."""

import torch
from torch import Tensor


class Framer:
    """Cuts windows of `length` samples every `hop`, and keeps only what later windows need."""

    def __init__(self, length: int, hop: int) -> None:
        self.length, self.hop = length, hop
        self.count = 0
        """The number of windows cut so far."""
        self._blocks: list[Tensor] = []
        self._held = 0  # Negative while the gap between two windows passes.

    def push(self, block: Tensor) -> Tensor | None:
        """Add `(channels, time)`; return the windows `(n, channels, length)` that it completes."""
        skip = max(-self._held, 0)
        self._held += block.shape[-1]
        if self._held > 0:
            self._blocks.append(block[:, skip:])
        if self._held < self.length:
            return None
        samples = torch.cat(self._blocks, dim=-1)
        windows = samples.unfold(-1, self.length, self.hop).transpose(0, 1)
        used = len(windows) * self.hop
        self._blocks, self._held = [samples[:, used:].clone()], self._held - used
        self.count += len(windows)
        return windows

    def rest(self) -> Tensor:
        """The samples `(channels, time)` from the start of the next window on."""
        return torch.cat(self._blocks, dim=-1)
