"""The graph of a tracker's network: one frame in and out, with its state as input and output."""

import torch
from torch import Tensor, nn

from tdenet.activity import FRAME, LAGS, RATE, SPAN
from tdenet.estimators import TrackNet

OUTPUTS = ("activity", "next_state")
METADATA = {"rate_hz": str(RATE), "frame": str(FRAME), "lags": str(LAGS), "span": str(SPAN)}


class TrackerGraph(nn.Module):
    def __init__(self, network: TrackNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, audio: Tensor, max_delay_ms: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        logits, next_state = self.network.step(audio, max_delay_ms / 1000, state)
        return logits[:, 0].sigmoid(), next_state

    def example_inputs(self, pairs: int) -> dict[str, Tensor]:
        """A frame of noise, with the state that the frames before it left."""
        noise = torch.randn(pairs, 3, 4 * FRAME, generator=torch.Generator().manual_seed(0))
        before, audio = (noise[:, :1] + 0.3 * noise[:, 1:]).split(3 * FRAME, dim=-1)
        max_delay_ms = torch.linspace(0.2, 1, pairs)
        _, state = self.network.step(before, max_delay_ms / 1000)
        return {"audio": audio.contiguous(), "max_delay_ms": max_delay_ms, "state": state}
