"""The processes of a run: starting them, and stopping them all at the same step."""

from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy

from tdenet.training.callbacks import SaveCheckpoint
from tdenet.training.signals import StopRequest, hold_signals


def is_one_of_several(trainer: pl.Trainer) -> bool:
    """Whether other ranks of this run have been started, and will wait for this one."""
    strategy = trainer.strategy
    if not isinstance(strategy, DDPStrategy) or strategy.cluster_environment is None:
        return False
    return strategy.cluster_environment.creates_processes_externally or trainer.num_nodes > 1


def join_ranks(trainer: pl.Trainer, request: StopRequest) -> None:
    """Start the other ranks if no launcher has, connect to them, and stop if any has to."""
    if launcher := trainer.strategy.launcher:
        with hold_signals(request.signals):  # Or one would kill a rank that is still importing.
            launcher.launch(lambda: None)
        trainer.strategy.setup_environment()
    if _any_rank_must_stop(trainer, request):
        _stop_together(trainer, request)


def release_ranks(trainer: pl.Trainer, request: StopRequest) -> None:
    """End Lightning's watch, which kills rank 0 when another ends with a status other than 0."""
    watched = getattr(trainer.strategy.launcher, "procs", [])
    request.children += watched
    watched.clear()


class StopOnSignal(pl.Callback):
    """Once any rank has had a signal, all finish the step, save and raise `Stopped`.

    A validation that is due or under way is finished first, since a resume would skip it.
    """

    def __init__(self, request: StopRequest, checkpoints: SaveCheckpoint) -> None:
        self._request, self._checkpoints = request, checkpoints

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        settings = module.recipe.trainer
        is_due = (batch_idx + 1) % (settings.validate_every * settings.accumulate) == 0
        will_validate = is_due or trainer.should_stop
        if will_validate or not module.ends_step(batch_idx):
            return
        if _any_rank_must_stop(trainer, self._request):
            self._checkpoints.save(trainer)
            _stop_together(trainer, self._request)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if _any_rank_must_stop(trainer, self._request):  # The checkpoint has just been written.
            _stop_together(trainer, self._request)


def _any_rank_must_stop(trainer: pl.Trainer, request: StopRequest) -> bool:
    """The same answer on all ranks, whenever each one's signal comes."""
    number = torch.tensor(request.number, device=trainer.strategy.root_device)
    agreed = int(trainer.strategy.reduce(number, reduce_op="max"))
    request.note(agreed)
    return agreed > 0


def _stop_together(trainer: pl.Trainer, request: StopRequest) -> None:
    release_ranks(trainer, request)
    trainer.strategy.barrier()
    request.check()
