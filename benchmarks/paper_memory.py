"""The memory of one training step of each of the paper's recipes, at its own batch size."""

import sys
import weakref
from typing import Any
from unittest import mock

import torch
import typer
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.common import print_table
from tdenet.data.batches import Batch
from tdenet.estimators import Estimator
from tdenet.estimators.encoders import ResNet9
from tdenet.training.faces import with_faces
from tdenet.training.losses import Loss
from tdenet.training.recipe import load_recipe, recipes

FACENET_FEATURES = 1792


class PeakMemory(TorchDispatchMode):
    """The most bytes that were held at once by tensors made inside the block."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and id(storage := tensor.untyped_storage()) not in self._live
            ):
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def peak_gb(name: str, device: str) -> float:
    """Saved activations, their gradients and the weights' gradients, in float32."""
    recipe = load_recipe(name)
    with torch.device(device):
        estimator, loss = Estimator.build(recipe.model).train(), Loss.build(recipe.loss)
        count = recipe.data.batch_size
        clips, signs = torch.randn(count, 1, 2, max(recipe.data.clip_lengths)), torch.ones(count, 1)
        faces = torch.randn(count, FACENET_FEATURES)
        batch = Batch(clips, clips, signs, 0 * signs, clips[:, 0], 0 * signs[:, 0], faces)
    with PeakMemory() as memory:
        if loss.kind == "regression":  # Its check for labels reads values, which `meta` lacks.
            estimator(clips, estimator.rate).log_probs.sum().backward()
        else:
            loss(with_faces(estimator, batch), batch).backward()
    return memory.peak / 1e9


def main(device: str = "meta", only: str = "paper-") -> None:
    """On `meta`, tensors have their sizes and no values. With `cpu`, a step takes minutes."""

    def row(name: str) -> list[str]:
        with mock.patch.object(ResNet9, "training_group", return_value=sys.maxsize):
            whole = peak_gb(name, "meta")
        return [name, f"{peak_gb(name, device):.1f}", f"{whole:.1f}"]

    names = [name for name in recipes() if name.startswith(only)]
    print_table(["recipe", "as it trains (GB)", "without groups (GB)"], map(row, names))


if __name__ == "__main__":
    typer.run(main)
