"""Per-channel encoders: the h of Chen et al.'s equation 1."""

from tdenet.estimators.encoders.base import Encoder, WindowEncoder
from tdenet.estimators.encoders.resnet import ResNet9
from tdenet.estimators.encoders.spectral import SpectralEncoder

__all__ = ["Encoder", "ResNet9", "SpectralEncoder", "WindowEncoder"]
