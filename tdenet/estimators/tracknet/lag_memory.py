"""The last part of TrackNet: a convolutional GRU, from correlation curves to activities."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.activity import LAGS, lag_shares
from tdenet.estimators.layers import pointwise

# About one lag in twenty has a source, so training starts from those odds.
_PRIOR_LOGIT = -3.0


class LagMemory(nn.Module):
    """Each lag has a memory, which also reads its neighbours', and so can move with a source."""

    def __init__(self, curves: int, context: int, channels: int) -> None:
        super().__init__()
        wide = 3 * channels // 2
        self.state_size = LAGS * channels
        self.stem = nn.Conv2d(curves, wide, (1, 5), stride=(1, 2), padding=(0, 2))
        self.position = nn.Linear(3, wide, bias=False)
        self.spread = nn.Conv2d(wide, wide, (1, 3), padding=(0, 2), dilation=(1, 2))
        self.context = nn.Linear(context + wide, wide)
        self.from_input = nn.Linear(wide, 3 * channels)
        self.from_memory = nn.Linear(3 * channels, 3 * channels, bias=False)
        self.compare = nn.Conv2d(channels, channels, (1, 3), padding=(0, 2), dilation=(1, 2))
        self.rivals = nn.Linear(channels, channels)
        self.head = nn.Conv2d(channels, 2, (1, 3), padding=(0, 1))
        with torch.no_grad():
            self.head.get_parameter("bias").fill_(_PRIOR_LOGIT)

    def forward(self, curves: Tensor, context: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Logits `(batch, frames, 2, LAGS)`, and the next state.

        `curves` is `(batch, frames, curves, 2 * LAGS − 1)`, and `context` `(batch, frames, n)`.
        """
        lag = lag_shares(curves.device).abs()
        # Diffuse sound and shared noise gather at zero, and no source lies past 1.
        position = self.position(torch.stack([lag, (-8 * lag).exp(), (8 * (lag - 1)).tanh()], -1))
        x = _along_lags(self.stem, curves.mT.contiguous())
        x = (x + position).relu_()
        summary = self.context(torch.cat([context, x.mean(2)], dim=-1))
        x = (x + _along_lags(self.spread, x)).add_(summary[:, :, None]).relu_()

        memory = state.view(state.shape[0], LAGS, -1).to(x.dtype)
        memories = []
        for inputs in pointwise(x, self.from_input.weight, self.from_input.bias).unbind(1):
            memory = self._update(memory, inputs)
            memories.append(memory)
        y = torch.stack(memories, dim=1)
        y = (y + _along_lags(self.compare, y)).add_(self.rivals(y.mean(2, keepdim=True))).relu_()
        return _along_lags(self.head, y).mT.float(), memory

    def _update(self, memory: Tensor, inputs: Tensor) -> Tensor:
        """One step of the GRU, on `(batch, LAGS, channels)`."""
        padded = F.pad(memory, (0, 0, 1, 1))
        recalled = self.from_memory(torch.cat([padded[:, :-2], memory, padded[:, 2:]], dim=-1))
        sizes = [2 * memory.shape[-1], memory.shape[-1]]
        input_gates, input_value = inputs.split(sizes, dim=-1)
        memory_gates, memory_value = recalled.split(sizes, dim=-1)
        reset, update = (input_gates + memory_gates).sigmoid().chunk(2, dim=-1)
        value = torch.addcmul(input_value, reset, memory_value)
        return memory.lerp(2 * (2 * value).sigmoid_() - 1, update)  # A tanh, in half the time.


def _along_lags(convolution: nn.Conv2d, values: Tensor) -> Tensor:
    """Apply it to `(batch, frames, lags, channels)`, the order in which its kernels are fastest."""
    convolved: Tensor = convolution(values.permute(0, 3, 1, 2))
    return convolved.permute(0, 2, 3, 1)
