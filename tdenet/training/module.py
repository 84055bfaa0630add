"""The Lightning module: an estimator and a loss, for any trainer, optimiser and loader."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from tdenet.data.batches import Batch, BatchSettings
from tdenet.data.stereo import stereo_batch
from tdenet.errors import ModelError, TdenetError
from tdenet.estimators.learned import LearnedEstimator
from tdenet.estimators.loading import CHECKPOINT_VERSION
from tdenet.estimators.model_file import to_bytes
from tdenet.estimators.onnx_graph import EMBEDDED_MODEL
from tdenet.ops.filters import resample
from tdenet.scores import DEFAULT_MAX_DELAY, DelayScores
from tdenet.training.faces import with_faces
from tdenet.training.losses import Loss, MomentWalk

_DEFAULT_LR = 3e-3  # That of the recipes.


class DelayModule(pl.LightningModule):
    """Trains `estimator` on a `Batch` at a time, or on plain stereo.

    A loader of plain stereo gives `(recordings, 2, time)`, with one source at rest in each, and
    perhaps their delays `(recordings,)` in seconds. Clips are cut from them and corrupted here.

    Args:
        estimator: The network.
        loss: From the estimator and a `Batch` to a scalar. The default is `MomentWalk()`.
        optimizer: From the weights to what Lightning's `configure_optimizers` may return, such as
            `functools.partial(torch.optim.SGD, lr=0.1)`. The default is AdamW.
        data: For plain stereo, a recipe's `clip_lengths`, `moments` and `augment`.
        rate: The sample rate of plain stereo in hertz, if it is not the estimator's.
    """

    def __init__(
        self,
        estimator: LearnedEstimator,
        loss: Callable[[LearnedEstimator, Batch], Tensor] | None = None,
        optimizer: Callable[[Iterator[nn.Parameter]], Any] | None = None,
        *,
        data: Mapping[str, Any] | None = None,
        rate: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(estimator, LearnedEstimator):
            raise TdenetError(f"{type(estimator).__name__} is not a LearnedEstimator")
        self.estimator, self.loss = estimator.train(), loss or MomentWalk()
        if isinstance(self.loss, Loss):
            self.loss.check(estimator)
        self._make_optimizer, self._rate = optimizer, rate or estimator.rate
        self._settings = BatchSettings.parse(dict(data or {}))

    def forward(
        self, pairs: Tensor, rate: float, max_delay: float = DEFAULT_MAX_DELAY
    ) -> DelayScores:
        """The estimator's scores."""
        scores: DelayScores = self.estimator(pairs, rate, max_delay)
        return scores

    def configure_optimizers(self) -> Any:
        weights = (weight for weight in self.parameters() if weight.requires_grad)
        if self._make_optimizer:
            return self._make_optimizer(weights)
        return torch.optim.AdamW(weights, _DEFAULT_LR)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        if isinstance(batch, Batch):
            return batch
        samples, delays = _plain_stereo(batch)
        # Each validation hears the same clips, so that its losses can be compared.
        seed = int(torch.randint(1 << 62, ())) if self.training else 0
        samples = resample(samples.float().cpu(), self._rate, self.estimator.rate)
        rng, network = np.random.default_rng(seed), self.estimator
        return stereo_batch(samples, delays, self._settings, rng, network.rate, network.hears_level)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._loss(batch)
        self.log("train_loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self._loss(batch), batch_size=batch.signs.numel(), sync_dist=True)

    def _loss(self, batch: Batch) -> Tensor:
        loss: Tensor = self.loss(with_faces(self.estimator, batch), batch)
        return loss

    def on_train_start(self) -> None:
        self.estimator.calibration.reset()  # A parent's would not fit the weights that follow.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Embed the model file, so that the checkpoint serves as a `--method`."""
        with suppress(ModelError):  # Lightning's own part still holds a network with no kind.
            content = bytearray(to_bytes(self.estimator))
            checkpoint[EMBEDDED_MODEL] = torch.frombuffer(content, dtype=torch.uint8)
            checkpoint["tdenet_format_version"] = CHECKPOINT_VERSION


def _plain_stereo(batch: Any) -> tuple[Tensor, Tensor | None]:
    """The samples and the delays in what a loader gave."""
    parts = list(batch) if isinstance(batch, tuple | list) else [batch]
    if not (1 <= len(parts) <= 2 and all(isinstance(part, Tensor) for part in parts)):
        raise TdenetError("a loader must give a Batch, stereo samples, or samples and their delays")
    return parts[0], parts[1] if len(parts) == 2 else None
