"""Folders of audio as a Lightning data module, for any trainer."""

from collections.abc import Iterator, Mapping
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader, Sampler

from tdenet.data import RATE
from tdenet.data.batches import Batch, BatchSettings
from tdenet.data.corpora import Folders, open_corpora
from tdenet.training.recipe_data import numbered_batches, prepare_once


class AudioData(pl.LightningDataModule):
    """Batches as `tdenet train` makes them: stereo as it is, and mono in simulated rooms.

    Args:
        folders: Of audio. A share of its speakers or tracks is held out for validation.
        sounds: Folders of music or everyday sounds.
        noise: Folders of background noise.
        data: A recipe's `data` section.
        rate: The estimator's, in hertz.
        keep_level: Leave the clips at the level of their files, for an estimator that hears it.
        batches: In an epoch, over all devices. Each epoch has new ones.
        validation_batches: Over all devices. They are the same each time.
        validation_share: Of the speakers or tracks.
        workers: Processes that make batches.
        seed: A batch depends on this and on its number alone.
    """

    def __init__(
        self,
        folders: Folders,
        *,
        sounds: Folders = (),
        noise: Folders = (),
        data: Mapping[str, Any] | None = None,
        rate: int = RATE,
        keep_level: bool = False,
        batches: int = 1000,
        validation_batches: int = 40,
        validation_share: float = 0.1,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._settings = settings = BatchSettings.parse(dict(data or {}))
        training, validation = open_corpora(
            folders,
            sounds,
            noise,
            held_out=validation_share,
            downmix=settings.downmix,
            min_duration=settings.min_file_seconds,
            rate=rate,
            keep_level=keep_level,
        )
        self._training = numbered_batches(settings, training, seed)
        self._validation = numbered_batches(settings, validation, seed + 1)
        self._batches, self._validation_batches = batches, validation_batches
        self._options: dict[str, Any] = {"batch_size": None, "num_workers": workers}
        self._options["persistent_workers"] = workers > 0

    def setup(self, stage: str) -> None:
        prepare_once(self._training, self._settings.rooms)

    def train_dataloader(self) -> DataLoader[Batch]:
        numbers = _EpochNumbers(self._batches, self)
        return DataLoader(self._training, sampler=numbers, **self._options)

    def val_dataloader(self) -> DataLoader[Batch]:
        numbers = range(self._validation_batches)
        return DataLoader(self._validation, sampler=numbers, **self._options)


class _EpochNumbers(Sampler[int]):
    """The numbers of the batches in the trainer's present epoch."""

    def __init__(self, count: int, data: pl.LightningDataModule) -> None:
        self._count, self._data = count, data

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        first = self._count * (self._data.trainer.current_epoch if self._data.trainer else 0)
        return iter(range(first, first + self._count))
