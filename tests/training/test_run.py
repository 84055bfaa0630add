import shutil
import signal
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback

from tdenet import TdenetError, load_estimator, train
from tdenet.estimators import PairNet, save_estimator
from tdenet.estimators.loading import read_checkpoint
from tdenet.training.losses import MomentWalk
from tdenet.training.recipe import load_recipe, recipes
from tdenet.training.recipe_module import RecipeModule
from tdenet.training.resume import EarlierRun
from tests.signals import delayed_pair, write


def weights(path):
    return load_estimator(path).state_dict()


def fail_at(monkeypatch, step, error):
    original = RecipeModule.training_step

    def training_step(self, *arguments):
        if self.global_step == step:
            raise error
        return original(self, *arguments)

    monkeypatch.setattr(RecipeModule, "training_step", training_step)


# The other recipes need faces or a smaller size, and have their own tests.
@pytest.mark.parametrize(
    "recipe", [name for name in recipes() if not name.startswith(("paper-", "audio-visual"))]
)
def test_every_recipe_trains(recipe, voices, tiny, tmp_path, monkeypatch):
    losses = []
    note = LambdaCallback(
        on_before_backward=lambda trainer, module, loss: losses.append(loss.item())
    )
    # Six steps show learning only if they all hear one batch.
    monkeypatch.setattr("tdenet.training.recipe_data._Endless.__iter__", lambda _: repeat(0))
    overrides = [*tiny, "data.batch_size=2"] if recipe == "stereocrw-resnet" else tiny
    model = load_estimator(train(recipe, voices, tmp_path, overrides=overrides, callbacks=[note]))
    assert losses[-1] < losses[0] - 0.002 * abs(losses[0])
    assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == 6
    assert load_estimator(tmp_path / "last.ckpt").config() == model.config()


def test_training_lowers_the_loss_and_then_calibrates(voices, tiny, tmp_path):
    longer = ["trainer.max_steps=60", "trainer.validate_every=60", "trainer.validation_batches=6"]
    start = train(
        "stereocrw", voices, tmp_path / "a", overrides=[*tiny, *longer[2:], "optimizer.lr=1e-9"]
    )
    end = train(
        "stereocrw",
        voices,
        tmp_path / "b",
        overrides=[*tiny, *longer, "trainer.calibration_batches=4"],
    )
    start, end = load_estimator(start), load_estimator(end)
    assert end.provenance["val_loss"] < start.provenance["val_loss"] - 0.04
    assert end.calibration.correction.weight.any()


def test_an_interrupted_run_ends_with_the_weights_of_an_unbroken_one(
    voices, tiny, tmp_path, monkeypatch
):
    train("pairnet", voices, tmp_path / "whole", overrides=tiny)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="power cut"):
        fail_at(patch, 5, RuntimeError("power cut"))
        train("pairnet", voices, tmp_path / "broken", overrides=tiny)
    assert read_checkpoint(tmp_path / "broken/last.ckpt")["global_step"] == 3
    fail_at(monkeypatch, 0, AssertionError("started afresh"))
    train("pairnet", voices, tmp_path / "broken", overrides=tiny)
    torch.testing.assert_close(
        weights(tmp_path / "broken/last.ckpt"),
        weights(tmp_path / "whole/last.ckpt"),
        rtol=0,
        atol=0,
    )


def test_another_recipe_does_not_overwrite_a_run(voices, tiny, tmp_path):
    before = train("stereocrw", voices, tmp_path, overrides=tiny).read_bytes()
    with pytest.raises(TdenetError, match="different seed settings"):
        train("stereocrw", voices, tmp_path, overrides=[*tiny, "seed=1"])
    with pytest.raises(TdenetError, match="different data settings"):
        train("stereocrw", voices, tmp_path, overrides=["trainer.max_steps=6"])
    with pytest.raises(TdenetError, match="different audio"):
        train("stereocrw", voices / "speaker0", tmp_path, overrides=tiny)
    assert (tmp_path / "model.safetensors").read_bytes() == before


def test_a_time_limit_ends_the_run_with_a_model(voices, tiny, tmp_path):
    endless = ["trainer.max_steps=100000", "trainer.validate_every=50000"]
    model = train("stereocrw", voices, tmp_path, overrides=[*tiny, *endless], max_minutes=0.01)
    assert model.exists()
    assert 0 < read_checkpoint(tmp_path / "last.ckpt")["global_step"] < 50_000


def test_a_run_that_stops_improving_stops_early(voices, tiny, tmp_path):
    stuck = ["optimizer.lr=1e-30", "trainer.max_steps=300", "trainer.patience=2"]
    for _ in range(2):
        train("stereocrw", voices, tmp_path, overrides=[*tiny, *stuck])
        assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == 9


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_model(
    voices, tiny, tmp_path, monkeypatch
):
    calls, original = iter(range(99)), MomentWalk.forward
    monkeypatch.setattr(
        MomentWalk, "forward", lambda *a: original(*a) * (torch.nan if next(calls) > 5 else 1)
    )
    with pytest.raises(TdenetError, match="not finite at step 4"):
        train("stereocrw", voices, tmp_path, overrides=tiny)
    assert load_estimator(tmp_path).provenance["steps"] in (0, 3)
    assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == 3


def test_adapting_to_stereo_starts_from_the_shipped_model(tiny, tmp_path):
    for number in range(3):
        write(
            tmp_path / "audio" / f"{number}.wav", delayed_pair(number * 1e-4, seconds=3, snr_db=5)
        )
    train("adapt", tmp_path / "audio", tmp_path / "run", overrides=tiny)
    adapted, shipped = weights(tmp_path / "run/last.ckpt"), weights("pairnet")
    names = [name for name in shipped if not name.startswith("calibration.")]
    assert 0 < max((adapted[name] - shipped[name]).abs().max() for name in names) < 0.02
    with pytest.raises(TdenetError, match="needs mono audio"):
        train("pairnet-supervised", tmp_path / "audio", tmp_path / "labels", overrides=tiny)


def test_a_run_goes_on_when_its_parent_has_been_replaced_by_another_network(voices, tiny, tmp_path):
    parent, out = tmp_path / "parent.safetensors", tmp_path / "run"
    for steps, channels in ((3, 8), (6, 16)):
        network = PairNet(channels=channels)
        network.provenance = {"channels": channels}
        save_estimator(network, parent)
        train(
            "adapt", voices, out, overrides=[*tiny, f"init={parent}", f"trainer.max_steps={steps}"]
        )
    resumed = load_estimator(out / "last.ckpt")
    assert (resumed.options.channels, resumed.provenance["steps"]) == (8, 6)
    assert resumed.provenance["fine_tuned_from"] == {"channels": 8}


def test_the_default_model_serves_as_init_of_the_recipe_that_it_has_outgrown(
    voices, tiny, tmp_path
):
    model = train("pairnet", voices, tmp_path, overrides=[*tiny, "init=pairnet"])
    assert load_estimator(model).config() == load_estimator("pairnet").config()


def test_a_terminated_run_does_not_pass_for_a_finished_one(voices, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(
        RecipeModule, "on_before_backward", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    with pytest.raises(SystemExit, match="143"):
        train("stereocrw", voices, tmp_path, overrides=tiny)


def test_a_non_finite_validation_loss_is_an_error(voices, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(
        RecipeModule,
        "validation_step",
        lambda self, *_: self.log("val_loss", torch.nan, batch_size=1),
    )
    with pytest.raises(TdenetError, match="not finite at step 0"):
        train("stereocrw", voices, tmp_path, overrides=tiny)
    assert not (tmp_path / "last.ckpt").exists()


@pytest.mark.parametrize(
    ("change", "message"), [("chanels", "did you mean"), ("channels", "must match")]
)
def test_model_settings_are_not_ignored_when_fine_tuning(voices, tiny, tmp_path, change, message):
    with pytest.raises(TdenetError, match=message):
        train("adapt", voices, tmp_path, overrides=[*tiny, f"model.{change}=3"])


def test_the_authors_optimiser_runs_for_its_epochs(voices, tiny, tmp_path):
    overrides = [override for override in tiny if "max_steps" not in override]
    overrides += ["optimizer.betas=[0.9, 0.999]", "optimizer.clip_norm=null", "trainer.epochs=8"]
    overrides += ["data.batch_size=3", "data.moments=2", "trainer.accumulate=11"]
    train("stereocrw", voices, tmp_path, overrides=overrides)
    checkpoint = read_checkpoint(tmp_path / "last.ckpt")
    assert checkpoint["global_step"] == 2  # 11 files; a batch is two scenes of two clips.
    assert tuple(checkpoint["optimizer_states"][0]["param_groups"][0]["betas"]) == (0.9, 0.999)


def test_a_run_of_the_first_release_goes_on_with_its_own_recipe(voices, tmp_path):
    stored = Path(__file__).parents[1] / "formats/checkpoint-v1.ckpt"
    shutil.copy(stored, tmp_path / "last.ckpt")
    for steps in (3, 4):  # The second time, the checkpoint is this release's.
        overrides = [f"trainer.max_steps={steps}", "trainer.calibration_batches=0"]
        train("pairnet", voices, tmp_path, overrides=overrides)
        assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == steps
    assert load_estimator(tmp_path).config() == load_estimator(stored).config()
    for recipe, overrides in (("pairnet", ["data.batch_size=8"]), ("pairnet-supervised", [])):
        with pytest.raises(TdenetError, match=r"different .* giving .*recipe\.yaml as the recipe"):
            train(recipe, voices, tmp_path, overrides=overrides)
    train(tmp_path / "logs/recipe.yaml", voices, tmp_path)


@pytest.mark.parametrize(("loss", "goes_on"), [("paper-walk", True), ("moment-walk", False)])
def test_a_first_release_run_is_known_by_what_its_recipe_was_then(loss, goes_on, tmp_path):
    stored = read_checkpoint(Path(__file__).parents[1] / "formats/checkpoint-v1.ckpt")
    stored["tdenet_recipe"] |= {
        "model": {"kind": "stereocrw", "encoder": {"kind": "spectral"}},
        "loss": {"kind": loss},
        "data": {"pairs": "copies" if goes_on else "rooms"},
    }
    torch.save(stored, tmp_path / "last.ckpt")
    shipped = load_recipe("stereocrw-music")
    assert (EarlierRun(tmp_path).in_place_of("stereocrw-music", shipped, []) != shipped) == goes_on


def test_the_learning_rate_warms_up_and_then_follows_a_cosine(voices, tiny, tmp_path):
    rates = []
    watch = LambdaCallback(
        on_before_optimizer_step=lambda _, __, optimizer: rates.append(
            optimizer.param_groups[0]["lr"]
        )
    )
    overrides = [*tiny, "optimizer.lr=0.01", "optimizer.warmup=0.5", "trainer.max_minutes=null"]
    train("stereocrw", voices, tmp_path, overrides=overrides, callbacks=[watch])
    warmup = np.array([1 / 3, 2 / 3, 1, 1, 1, 1])
    assert rates == pytest.approx(0.01 * warmup * np.cos(np.pi * np.arange(6) / 12) ** 2)
