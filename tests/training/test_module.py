"""The Lightning classes with a Trainer of the user's own."""

import functools

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from examples import direction_loss, plain_lightning
from tdenet import AudioError, TdenetError, load_estimator, train
from tdenet.estimators import PairNet
from tdenet.ops import gcc, peak_delay
from tdenet.training import AudioData, DelayModule

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


class Listener(pl.Callback):
    def __init__(self):
        self.training, self.validation = [], []

    def on_train_batch_start(self, trainer, module, batch, number):
        self.training.append(batch)

    def on_validation_batch_start(self, trainer, module, batch, number):
        self.validation.append(batch)


def fit(module, *data, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    heard = Listener()
    trainer = pl.Trainer(
        max_epochs=2, num_sanity_val_steps=0, callbacks=[heard], accelerator="cpu", **quiet
    )
    trainer.fit(module, *data, **options)
    return trainer, heard


def test_plain_stereo_teaches_a_network_without_labels(tmp_path):
    before, after = plain_lightning.main(tmp_path)
    assert after < 0.7 * before


def test_a_direction_loss_teaches_a_network():
    before, after = direction_loss.main()
    assert after < 10 < 40 < before


def test_plain_stereo_at_another_rate_keeps_its_delays_and_the_optimiser_is_the_users():
    stereo, delays = plain_lightning.recordings(8)
    loader = DataLoader(TensorDataset(stereo, 2 * delays), batch_size=4)
    data, sgd = {"augment": {"noise": 0, "mixture": 0}}, functools.partial(torch.optim.SGD, lr=0.0)
    module = DelayModule(PairNet(channels=4), optimizer=sgd, data=data, rate=8000)
    trainer, heard = fit(module, loader, loader)
    assert isinstance(trainer.optimizers[0], torch.optim.SGD)
    first = heard.training[0]
    found = peak_delay(*gcc(first.clips, 16_000, 3e-3))
    torch.testing.assert_close(found, first.clip_delays(), atol=2e-5, rtol=0)
    assert not torch.equal(first.clips, heard.training[2].clips)
    assert torch.equal(heard.validation[0].clips, heard.validation[2].clips)


@pytest.mark.parametrize(
    ("shape", "message"), [((4, 1, 8000), "expected stereo"), ((4, 2, 1152), "must last 0.16 s")]
)
def test_unfit_stereo_is_refused(shape, message):
    with pytest.raises(AudioError, match=message):
        fit(DelayModule(PairNet(channels=4)), DataLoader(torch.randn(shape), batch_size=2))


def test_folders_give_new_batches_in_each_epoch_and_a_checkpoint_that_is_a_method(voices, tmp_path):
    settings = {"rooms": {"count": 12}, "batch_size": 8}
    data = AudioData(voices, data=settings, batches=2, validation_batches=1)
    module = DelayModule(load_estimator("stereocrw"))
    trainer, heard = fit(module, datamodule=data)
    assert len({float(batch.clips.sum()) for batch in heard.training}) == 4
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    stored = load_estimator(tmp_path / "last.ckpt")
    torch.testing.assert_close(stored.state_dict(), module.estimator.state_dict())
    assert not stored.calibration.correction.weight.any()
    with pytest.raises(TdenetError, match="a run with no recipe"):
        train("stereocrw", voices, tmp_path)


def test_a_recipe_runs_the_users_callbacks(voices, tiny, tmp_path):
    train("stereocrw", voices, tmp_path, overrides=tiny, callbacks=[heard := Listener()])
    assert len(heard.training) == 6
