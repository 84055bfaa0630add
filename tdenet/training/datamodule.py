"""Folders of audio as a Lightning data module."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from tdenet.data.batches import Batch, Batches
from tdenet.data.library import Library
from tdenet.training.recipe import Recipe


class AudioData(pl.LightningDataModule):
    """Serves numbered batches, and goes on from the same number after a resume."""

    def __init__(self, recipe: Recipe, training: Library, validation: Library) -> None:
        super().__init__()
        self._recipe = recipe
        self._training = Batches(recipe.data, training, recipe.seed)
        self._validation = Batches(recipe.data, validation, recipe.seed + 1)
        self._start = 0

    def prepare_data(self) -> None:
        self._training.prepare()

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._training, _Endless(self._start))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._validation, range(self._recipe.trainer.validation_batches))

    def _loader(self, batches: Batches, numbers: "_Endless | Sequence[int]") -> DataLoader[Batch]:
        workers = self._recipe.trainer.workers
        return DataLoader(
            batches, None, sampler=numbers, num_workers=workers, persistent_workers=workers > 0
        )

    def state_dict(self) -> dict[str, Any]:
        return {"start": self.trainer.global_step if self.trainer else self._start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._start = state_dict["start"]


class _Endless:
    """Batch numbers without a length, so that a whole run is one epoch."""

    def __init__(self, start: int) -> None:
        self._start = start

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self._start)
