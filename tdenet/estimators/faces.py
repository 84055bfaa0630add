"""Face encoders: from a crop to the vector that guides an audio encoder."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from tdenet.errors import ModelError, import_extra
from tdenet.estimators.state import load_checked
from tdenet.io.faces import Crop
from tdenet.settings import Configurable, Settings

FACE_SIZE = 128
"""The length of a face vector, as in Chen et al."""

# The deviations of an augmentation's affine warp and of its gain in each colour. More would carry
# over to other photos better, until two people look alike.
_WARP_DEVIATION, _COLOUR_DEVIATION = 0.06, 0.05


class FaceEncoder(Configurable):
    """Works in two steps. `freeze` learns nothing, so training caches what it gives."""

    plugin_group = "tdenet.face_encoders"
    exportable = True
    crop: Crop = "tight"
    """The box around a face that it was trained on."""

    def freeze(self, crops: Tensor) -> Tensor:
        """Fixed features `(batch, ...)` of `(batch, 3, 160, 160)`, whose values are 0 to 255."""
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        """Unit vectors `(batch, FACE_SIZE)`."""
        raise NotImplementedError


class SmallFaceEncoder(FaceEncoder, kind="small"):
    """Three convolutions on a 40 × 40 thumbnail. It learns the people that it is shown, no more."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.layers = nn.Sequential(
            nn.Conv2d(3, 16, 5, stride=2),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3, stride=2),
            nn.ReLU(),
            nn.Conv2d(32, 48, 3, stride=2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(48 * 3 * 3, FACE_SIZE),
        )

    def freeze(self, crops: Tensor) -> Tensor:
        return F.avg_pool2d(crops.float(), 4)

    def forward(self, features: Tensor) -> Tensor:
        pictures = _augment(features) if self.training else features
        pictures = pictures - pictures.mean((1, 2, 3), keepdim=True)
        pictures = pictures * (pictures.square().mean((1, 2, 3), keepdim=True) + 1).rsqrt()
        return F.normalize(self.layers(pictures).float(), dim=-1)


def _augment(pictures: Tensor) -> Tensor:
    """Another photo would be framed, turned and lit a little differently."""
    count, device = len(pictures), pictures.device
    warp = torch.eye(2, 3, device=device) + _WARP_DEVIATION * torch.randn(
        count, 2, 3, device=device
    )
    warp[:, 0] *= torch.randn(count, 1, device=device).sign()  # Half are mirrored.
    grid = F.affine_grid(warp, list(pictures.shape), align_corners=False).to(pictures.dtype)
    moved = F.grid_sample(pictures, grid, padding_mode="border", align_corners=False)
    return moved * (1 + _COLOUR_DEVIATION * torch.randn(count, 3, 1, 1, device=device))


class FaceNet(FaceEncoder, kind="facenet"):
    """The paper's: InceptionResnetV1, frozen up to its last layer, which has 128 outputs."""

    class Options(Settings):
        crop: Crop = "tight"
        """The paper's is `wide`. Files that do not say were trained on the tight box."""

    exportable = False
    _FEATURES = 1792  # The trunk's outputs.
    _MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # Those of ImageNet.
    _REPLACED = ("last_linear.", "last_bn.", "logits.")

    is_pretrained: Tensor

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.crop = self.options.crop
        layers = import_extra("facenet_pytorch", "faces").InceptionResnetV1().named_children()
        self.trunk = nn.Sequential()
        for name, layer in layers:
            if not f"{name}.".startswith(self._REPLACED):
                self.trunk.add_module(name, layer)
        self.trunk.requires_grad_(False)
        self.last_linear = nn.Linear(self._FEATURES, FACE_SIZE)
        self.register_buffer("is_pretrained", torch.tensor(False))

    def load_trunk(self, state: dict[str, Any]) -> None:
        """Take the weights of facenet-pytorch's own InceptionResnetV1."""
        state = {key: value for key, value in state.items() if not key.startswith(self._REPLACED)}
        load_checked(self.trunk, state, "InceptionResnetV1")
        self.is_pretrained.fill_(True)

    def freeze(self, crops: Tensor) -> Tensor:
        if not self.is_pretrained:
            raise ModelError("its face network has random weights; train it, or load vggface2's")
        mean = torch.tensor(self._MEAN, device=crops.device).view(3, 1, 1)
        deviation = torch.tensor(self._DEVIATION, device=crops.device).view(3, 1, 1)
        features: Tensor = self.trunk.eval()((crops / 255 - mean) / deviation)
        return features.flatten(1)

    def forward(self, features: Tensor) -> Tensor:
        return F.normalize(self.last_linear(features).float(), dim=-1)
