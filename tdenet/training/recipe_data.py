"""The data module of a recipe: numbered batches, so that a run resumes exactly."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from signal import Signals
from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from tdenet.data.batches import Batch, Batches, BatchSettings
from tdenet.data.corpora import Corpora
from tdenet.data.meetings import Meetings
from tdenet.data.mixtures import Mixtures
from tdenet.data.people import People
from tdenet.data.rooms import RoomSettings
from tdenet.io.cache import cache_lock, cache_path
from tdenet.training.recipe import Recipe
from tdenet.training.signals import hold_signals, obey_parent_only, stop_signals


def numbered_batches(settings: BatchSettings, corpora: Corpora, seed: int) -> Batches:
    """The kind of batches that suits the audio: meetings, mixtures of people, or scenes."""
    if settings.meetings:
        return Meetings(settings, corpora, seed)
    supply = Mixtures if isinstance(corpora.main, People) else Batches
    return supply(settings, corpora, seed)


def prepare_once(batches: Batches, rooms: RoomSettings) -> None:
    """Load the `rooms` of `batches`. One process simulates them, and the other ranks wait."""
    with cache_lock(cache_path("rooms", 1, rooms.model_dump_json()), "Simulating rooms"):
        batches.prepare()


def steps_for_epochs(recipe: Recipe, corpora: Corpora, epochs: float) -> int:
    """The steps that draw `epochs` clips for each file of the main corpus."""
    odds, clips_a_batch = recipe.data.clip_lengths, 0.0
    for length in odds:
        # A batch holds whole scenes, so it can have more or fewer clips than `batch_size`.
        settings = recipe.data.model_copy(update={"clip_lengths": {length: 1.0}})
        batch = numbered_batches(settings, corpora, recipe.seed)[0]
        clips_a_batch += batch.signs.numel() * odds[length] / sum(odds.values())
    trainer = recipe.trainer
    clips_a_step = clips_a_batch * trainer.devices * trainer.nodes * trainer.accumulate
    return math.ceil(epochs * len(corpora.main.manifest) / clips_a_step)


@dataclass(frozen=True)
class _Endless:
    """Batch numbers without a length, so that a whole run is one epoch."""

    start: int
    step: int

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self.start, self.step)


class _Loader(DataLoader[Batch]):
    """Its workers start with `signals` held back, so that none can die before it is ready."""

    def __init__(self, batches: Batches, signals: set[Signals], **options: Any) -> None:
        super().__init__(batches, worker_init_fn=partial(obey_parent_only, signals), **options)
        self._signals = signals

    def __iter__(self) -> Any:
        with hold_signals(self._signals):
            return super().__iter__()


class RecipeData(pl.LightningDataModule):
    """Deals numbered batches to the ranks in turn. A resume goes on from the next number."""

    trainer: pl.Trainer

    def __init__(self, recipe: Recipe, training: Corpora, validation: Corpora) -> None:
        super().__init__()
        self._settings, self.held_out = recipe.trainer, validation
        self._training = numbered_batches(recipe.data, training, recipe.seed)
        self._validation = numbered_batches(recipe.data, validation, recipe.seed + 1)
        self._dealt = self._steps = 0  # The batches and steps before this process began.

    def train_dataloader(self) -> DataLoader[Batch]:
        numbers = _Endless(self._dealt + self.trainer.global_rank, self.trainer.world_size)
        return self._loader(self._training, numbers)

    def val_dataloader(self) -> DataLoader[Batch]:
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        each = -(-self._settings.validation_batches // ranks)
        return self._loader(self._validation, range(rank, each * ranks, ranks))

    def _loader(self, batches: Batches, numbers: _Endless | Sequence[int]) -> DataLoader[Batch]:
        return _Loader(
            batches,
            stop_signals(self._settings.warning_signals),
            batch_size=None,
            sampler=numbers,
            num_workers=self._settings.workers,
            persistent_workers=self._settings.workers > 0,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # Or starting the loader would draw from the global one.
        )

    def state_dict(self) -> dict[str, Any]:
        steps, a_step = (
            self.trainer.global_step,
            self._settings.accumulate * self.trainer.world_size,
        )
        return {"dealt": self._dealt + (steps - self._steps) * a_step, "steps": steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._dealt, self._steps = state_dict["dealt"], state_dict["steps"]
