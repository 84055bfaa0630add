"""Train an estimator through the direction head: the loss sees directions, and never a delay.

python examples/direction_loss.py
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.estimators import Estimator, PairNet
from tdenet.heads import DirectionHead

RATE, LENGTH, SPEED = 16_000, 1152, 343.0
MICS = torch.tensor([[0.1, 0, 0], [-0.05, 0.087, 0], [-0.05, -0.087, 0]])


def plane_waves(count: int, band_hz: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Noise `(count, microphones, time)` from random directions `(count, 3)` in the plane."""
    directions = F.pad(F.normalize(torch.randn(count, 2)), (0, 1))
    frequencies = torch.fft.rfftfreq(LENGTH, 1 / RATE)
    source = torch.randn(count, 1, len(frequencies), dtype=torch.complex64)
    source *= (frequencies > band_hz[0]) & (frequencies < band_hz[1])
    leads = (directions @ MICS.T / SPEED)[..., None]
    return torch.fft.irfft(source * torch.exp(2j * torch.pi * frequencies * leads)), directions


def scenes(count: int) -> tuple[Tensor, Tensor]:
    """A low source, which is wanted, and a high one, which a new network would follow."""
    (wanted, directions), (other, _) = plane_waves(count, (0, 3e3)), plane_waves(count, (3e3, 8e3))
    return wanted + other, directions


def cosines(estimator: Estimator, head: DirectionHead, audio: Tensor, truth: Tensor) -> Tensor:
    scores = estimator(audio[:, head.pairs], RATE, head.max_delay)
    return (head(scores).vectors[:, 0] * truth).sum(-1)


def main(steps: int = 60) -> tuple[float, float]:
    """The mean error in degrees, before and after."""
    torch.manual_seed(0)
    network, head = PairNet(channels=16, layers=1), DirectionHead(MICS, elevation_deg=0)
    test, optimizer = scenes(64), torch.optim.Adam(network.parameters(), 3e-3)

    @torch.no_grad()
    def error_deg() -> float:
        return float(cosines(network.eval(), head, *test).clamp(-1, 1).acos().rad2deg().mean())

    before = error_deg()
    network.train()
    for _ in range(steps):
        optimizer.zero_grad()
        (1 - cosines(network, head, *scenes(8))).mean().backward()
        optimizer.step()
    return before, error_deg()


if __name__ == "__main__":
    print("mean error: {:.1f}° before, {:.1f}° after".format(*main()))
