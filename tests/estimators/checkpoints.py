"""Checkpoints as the authors of StereoCRW save them, built from the libraries that they use."""

import pickle
import types

import numpy as np
import torch
from torch import nn
from torchvision.models.resnet import BasicBlock, ResNet


def audio_network(fused=False):
    network = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=128)
    network.conv1 = nn.Conv2d(2, 64, 7, stride=2, padding=3, bias=False)
    if fused:
        network.inplanes = 256
        network.layer3 = network._make_layer(BasicBlock, 256, 1, stride=2)
    return network


def as_vision_network(inception):
    """Turn an InceptionResnetV1 with vggface2's classifier into the authors' face network."""
    inception.last_linear, inception.last_bn = nn.Linear(1792, 128), nn.Identity()
    inception.classify = False
    return inception


def published_state(prefix="module.", **networks):
    model = nn.ModuleDict({"trans": nn.Module(), **networks})
    model.trans.register_buffer("window", torch.hann_window(256))
    return model.state_dict(prefix=prefix)


def save_published(path, state, numpy_version=2, zipped=True):
    weight = nn.Parameter(torch.ones(2))
    optimizer = torch.optim.AdamW([weight])
    weight.sum().backward()
    optimizer.step()
    optimizer.param_groups[0]["lr"] = 1e-4 * np.cos(0.3)
    checkpoint = {"epoch": 3, "step": 9, "state_dict": state, "optimizer": optimizer.state_dict()}
    module = _NUMPY_1_PICKLE if numpy_version == 1 else pickle
    torch.save(checkpoint, path, pickle_module=module, _use_new_zipfile_serialization=zipped)
    return path


class _Numpy1Pickler(pickle._Pickler):
    def save_global(self, value, name=None):
        if getattr(value, "__module__", None) != "numpy._core.multiarray":
            return super().save_global(value, name)
        self.write(b"cnumpy.core.multiarray\nscalar\n")
        return self.memoize(value)


_NUMPY_1_PICKLE = types.ModuleType("numpy_1_pickle")
_NUMPY_1_PICKLE.Pickler, _NUMPY_1_PICKLE.dump = _Numpy1Pickler, pickle.dump
