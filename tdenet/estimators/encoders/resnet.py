"""The paper's encoder: a ResNet-9 on one spectrogram for each node. It is meant for GPUs."""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.estimators.encoders.base import WindowEncoder
from tdenet.ops.spectra import full_precision
from tdenet.settings import Settings

# The paper's spectrogram has 128 frames of 128 bins, and its embedding 128 dimensions.
_FFT_SIZE, _FRAMES, _EMBEDDING_SIZE = 256, 128, 128
# Frames times width that training holds at once: 24 clips of 49 nodes. That is what each of the
# authors' two GPUs encodes in a pass, so batch norm sees what theirs does, and it takes about 6 GB.
_TRAINING_CELLS = 24 * 49 * _FRAMES * 64


class ResNet9(WindowEncoder, kind="resnet9"):
    """One basic block a stage, a two-channel stem and 128 outputs, named as in torchvision."""

    class Options(Settings):
        hears_level: bool = False
        """The published weights were trained on audio at its own level."""
        width: int = Field(default=64, gt=0, le=512)
        """The channels of the first stage. Each later stage doubles them."""

    hop: int | None = None
    """Between frames. By default, a window of any length has 128 of them."""
    fused_channels = 0

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.hears_level = self.options.hears_level
        width = self.options.width
        self.conv1 = nn.Conv2d(2, width, 7, stride=2, padding=3, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.layer1 = nn.Sequential(_Block(width, width, stride=1))
        self.layer2 = nn.Sequential(_Block(width, 2 * width, stride=2))
        self.layer3 = nn.Sequential(_Block(2 * width + self.fused_channels, 4 * width, stride=2))
        self.layer4 = nn.Sequential(_Block(4 * width, 8 * width, stride=2))
        self.fc = nn.Linear(8 * width, _EMBEDDING_SIZE)
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")

    def training_group(self, length: int) -> int:
        frames = length // self._hop(length)
        return int(_TRAINING_CELLS // (frames * self.options.width))

    def _hop(self, length: int) -> int:
        return self.hop or max(length // _FRAMES, 1)

    def embed(self, windows: Tensor) -> Tensor:
        return self.late(self.early(windows))

    def early(self, windows: Tensor) -> Tensor:
        """The maps after the second block."""
        spectrogram = _spectrogram(windows, self._hop(windows.shape[-1]))
        x = F.relu(self.bn1(self.conv1(spectrogram)))
        x = F.max_pool2d(x, 3, stride=2, padding=1)
        return self.layer2(self.layer1(x))

    def late(self, maps: Tensor) -> Tensor:
        return self.fc(self.layer4(self.layer3(maps)).mean((-2, -1)))


@full_precision
def _spectrogram(windows: Tensor, hop: int) -> Tensor:
    """Real and imaginary parts `(windows, 2, time, frequency)`, less the last frame and bin."""
    taper = torch.hann_window(_FFT_SIZE, device=windows.device)
    spectra = torch.stft(windows, _FFT_SIZE, hop, window=taper, return_complex=True)
    return torch.view_as_real(spectra)[:, :-1, :-1].permute(0, 3, 2, 1)


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample.append(nn.Conv2d(inputs, outputs, 1, stride, bias=False))
            self.downsample.append(nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        y = F.relu(self.bn1(self.conv1(x)))
        y = self.bn2(self.conv2(y))
        return F.relu(y + self.downsample(x))
