"""Train without labels or a recipe: your own tensors, loader, optimiser, callback and Trainer.

python examples/plain_lightning.py OUT
"""

import functools
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import tdenet
from tdenet.estimators import Estimator, PairNet
from tdenet.heads import DelayHead
from tdenet.training import DelayModule
from tdenet.training.losses import MomentWalk

RATE = 16_000


def recordings(count: int) -> tuple[Tensor, Tensor]:
    """Half a second of rumble in stereo `(count, 2, time)`, and its delays. Load your own here."""
    frequencies = torch.fft.rfftfreq(RATE // 2, 1 / RATE)
    source = torch.randn(count, len(frequencies), dtype=torch.complex64) / (frequencies + 100)
    delays = 8e-4 * (2 * torch.rand(count) - 1)
    later = source * torch.exp(-2j * torch.pi * frequencies * delays[:, None])
    stereo = torch.fft.irfft(torch.stack([source, later], dim=1))
    return stereo / stereo.std(), delays


@torch.no_grad()
def error_us(estimator: Estimator, stereo: Tensor, delays: Tensor) -> float:
    return 1e6 * float((DelayHead()(estimator(stereo, RATE)).seconds - delays).abs().mean())


def main(out: Path) -> tuple[float, float]:
    """The mean error in microseconds on noisy clips, before and after."""
    pl.seed_everything(0)
    (training, _), (validation, _), (test, delays) = map(recordings, (480, 16, 200))
    test = test[..., :1152] + torch.randn(200, 2, 1152)
    network = PairNet(channels=16, layers=1)
    before = error_us(network.eval(), test, delays)

    module = DelayModule(
        network,
        MomentWalk(moments=4, anchor=True),
        functools.partial(torch.optim.Adam, lr=3e-3),
        data={"moments": 4, "augment": {"snr_db": (-5, 10), "mixture": 0}},
    )
    best = ModelCheckpoint(out, monitor="val_loss")
    trainer = pl.Trainer(max_epochs=2, callbacks=[best], logger=CSVLogger(out), devices=1)
    trainer.fit(
        module,
        DataLoader(TensorDataset(training), batch_size=8, shuffle=True),
        DataLoader(TensorDataset(validation), batch_size=8),
    )
    # Lightning's own checkpoint serves as a method.
    return before, error_us(tdenet.load_estimator(best.best_model_path), test, delays)


if __name__ == "__main__":
    print("mean error: {:.0f} µs before, {:.0f} µs after".format(*main(Path(sys.argv[1]))))
