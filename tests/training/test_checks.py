"""What every run measures, keeps and says."""

import csv
import logging

import numpy as np
import pytest
import torch

from tdenet import load_estimator, train
from tdenet.data.corpora import open_corpora
from tdenet.estimators import Estimator, PairNet, StereoCRW, save_estimator
from tdenet.io import progress
from tdenet.training import calibration
from tdenet.training.delay_check import DelayCheck, is_clearly_worse
from tdenet.training.recipe import load_recipe
from tdenet.training.recipe_module import RecipeModule
from tests.signals import tune, write

QUIET = 0.01


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    """Quiet stereo whose delay is always zero."""
    root = tmp_path_factory.mktemp("music")
    for number in range(3):
        left, right = tune(4, number), tune(4, number) + 0.3 * tune(4, number + 9)
        write(root / f"{number}.wav", np.stack([left, right]) * QUIET / left.std())
    return root


def script_losses(monkeypatch, losses, ruin_at=None):
    """Give each validation its loss by its step, and scramble the weights at one step."""

    def validation_step(module, *_):
        if module.global_step == ruin_at:
            for weight in module.estimator.parameters():
                weight.data.normal_()
        module.log("val_loss", float(losses[module.global_step]), batch_size=1, logger=False)

    monkeypatch.setattr(RecipeModule, "validation_step", validation_step)


def test_each_validation_from_step_0_reports_the_delay_error_beside_gcc_phats(
    cli, voices, tiny, tmp_path, monkeypatch
):
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0)
    status, out, err = cli("train", "pgcc", "--data", voices, "--out", tmp_path, *tiny)
    assert (status, out) == (0, f"{tmp_path / 'model.safetensors'}\n")
    with (tmp_path / "logs/version_0/metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["val_loss"]]
    assert [row["step"] for row in rows] == ["0", "3", "6"]
    provenance = load_estimator(tmp_path).provenance
    errors = provenance["delay_mae_ms"]
    [kept] = [row for row in rows if int(row["step"]) == provenance["steps"]]
    assert float(kept["val_delay_mae_ms"]) == errors["model"]
    assert float(rows[0]["val_delay_mae_ms"]) == errors["start"]
    for name in ("paper-gcc-phat", "gcc-phat"):
        assert {float(row[f"val_delay_mae_ms/{name}"]) for row in rows} == {errors[name]}
        assert err.count(f"{name} {errors[name]:.3f}") >= 3
        figures = f"{errors['model']:.3f} ms against {errors[name]:.3f} ms"
        assert f"behind GCC-PHAT ({name}): its delay error is {figures}" in err
    [line] = [line for line in err.splitlines() if line.startswith("Training: step 2,")]
    assert all(word in line for word in ("loss", "lr", "steps/s", "left"))


def test_the_scenes_have_true_delays_whatever_the_recipe_and_the_ranks(music):
    _, held_out = open_corpora(music, held_out=0.1)
    recipes = [load_recipe(name, ["trainer.validation_batches=3"]) for name in ("adapt", "zeronce")]
    whole = DelayCheck(recipes[0], held_out)
    parts = [DelayCheck(recipes[1], held_out, rank, 2).baselines["gcc-phat"] for rank in (0, 1)]
    assert torch.equal(sum(parts), whole.baselines["gcc-phat"])
    on_voices = whole.errors(load_estimator("pairnet"))[:, 1]
    assert on_voices.median() < 5e-5 and on_voices.mean() < whole.baselines["paper-gcc-phat"].mean()


def test_only_a_clear_loss_of_accuracy_counts_as_worse():
    start = torch.empty(40, 2, 12).exponential_()
    assert not is_clearly_worse(1.025 * start, start)
    assert is_clearly_worse(1.1 * start[:30], start)
    assert is_clearly_worse(1.06 * start.flip(-1), start)
    assert not is_clearly_worse(1.1 * start[:1].flip(-1), start)


def test_a_lower_loss_with_worse_delays_is_refused_and_the_run_says_so(
    music, tiny, tmp_path, monkeypatch, caplog
):
    script_losses(monkeypatch, {0: 3, 3: 2, 6: 1}, ruin_at=6)
    overrides = [*tiny, "trainer.validation_batches=4", "optimizer.lr=1e-5"]
    model = load_estimator(train("adapt", music, tmp_path, overrides=overrides))
    assert model.provenance["steps"] == 3 and model.provenance["chosen_with_true_delays"]
    assert "true delays changed which weights were kept" in caplog.text
    assert "the confidence is not calibrated" in caplog.text
    assert not model.calibration.correction.weight.any()


def test_a_run_that_never_improves_keeps_its_start(music, tiny, tmp_path, monkeypatch, caplog):
    script_losses(monkeypatch, {0: 1, 3: 2, 6: 3})
    model = load_estimator(train("adapt", music, tmp_path, overrides=tiny))
    torch.testing.assert_close(model.state_dict(), load_estimator().state_dict(), rtol=0, atol=0)
    assert "never improved on its start" in caplog.text
    assert not model.provenance["chosen_with_true_delays"] and "true delays" not in caplog.text


def test_adapting_to_stereo_fits_a_new_calibration(music, tiny, tmp_path, monkeypatch):
    script_losses(monkeypatch, {0: 3, 3: 2, 6: 1})
    overrides = [*tiny, "trainer.calibration_batches=2"]
    model = load_estimator(train("adapt", music, tmp_path, overrides=overrides))
    new, parents = (each.calibration.correction.weight for each in (model, load_estimator()))
    assert new.any() and not torch.equal(new, parents)
    assert 0 < model.provenance["calibration_clips"] < 200


def test_a_slow_model_is_calibrated_on_fewer_batches(music, caplog):
    _, held_out = open_corpora(music, held_out=0.1)
    rooms = load_recipe("adapt", ["data.rooms.count=12"]).data.rooms
    with caplog.at_level(logging.WARNING):
        calibration.fit_calibration(load_estimator(), held_out, rooms, 50, max_seconds=0)
    assert "fitted on 1 of 50 batches" in caplog.text


@pytest.mark.parametrize("rate", [8000, 32_000])
def test_an_estimator_is_trained_checked_and_calibrated_at_its_rate(
    rate, tiny, tmp_path, monkeypatch
):
    time = np.arange(48_000) / 16_000
    write(tmp_path / "audio/tone.wav", 0.5 * np.sin(2 * np.pi * 1000 * time + [[0], [1]]))
    heard, searches = [], set()
    monkeypatch.setattr(Estimator, "kinds", dict(Estimator.kinds))

    class OtherRate(PairNet, kind="other-rate"):
        def gather(self, pairs, search):
            searches.add(search.rate)
            return super().gather(pairs, search)

    OtherRate.rate = rate
    monkeypatch.setattr(
        RecipeModule, "on_train_batch_start", lambda _, b, n: heard.append(b.scenes)
    )
    overrides = [*tiny, "model.kind=other-rate", "trainer.calibration_batches=1"]
    overrides += ["data.lab_signals=0", "trainer.max_steps=1", "loss.max_delay_ms=1.7"]
    train("pairnet", tmp_path / "audio", tmp_path / "run", overrides=overrides)
    spectrum = torch.fft.rfft(heard[0]).abs().sum((0, 1))
    assert spectrum.argmax() * rate / heard[0].shape[-1] == pytest.approx(1000, abs=5)
    assert searches == {rate}


@pytest.mark.parametrize("recipe", ["paper-stereocrw", "paper-stereocrw-short"])
def test_weights_that_hear_level_fine_tune_and_calibrate_at_the_files_level(
    recipe, music, tiny, tmp_path, monkeypatch
):
    encoder = {"kind": "resnet9", "hears_level": True, "width": 2}
    parent = save_estimator(StereoCRW(encoder=encoder, readout="votes"), tmp_path / "p.safetensors")
    levels = []

    def note(clips):
        levels.append(clips.square().mean((-2, -1)).sqrt().flatten())

    def outcome(model, clips, truth):
        note(clips)
        return torch.zeros(len(clips), 15), truth > 0

    monkeypatch.setattr(RecipeModule, "on_train_batch_start", lambda _, batch, n: note(batch.clips))
    monkeypatch.setattr(calibration, "_outcome", outcome)
    overrides = [*tiny, f"init={parent}", "data.batch_size=2", "loss.nodes=3", "trainer.workers=0"]
    overrides += ["trainer.max_steps=1", "trainer.calibration_batches=3"]
    model = load_estimator(train(recipe, music, tmp_path / "run", overrides=overrides))
    assert model.config() == load_estimator(parent).config()
    training, *calibrating = levels
    assert QUIET / 10 < training.median() < 10 * QUIET
    assert all(each[-3:].max() < 1.01 * each[:-3].median() < 0.3 for each in calibrating)
    # The music is quieter than the synthetic voices that take turns with it.
    assert torch.cat(calibrating).max() > 8 * QUIET


@pytest.mark.parametrize(
    ("rank", "every", "lines"), [("0", 0, 3), ("1", 0, 0), ("0", progress.LINE_EVERY_S, 0)]
)
def test_a_long_loop_counts_in_a_log_from_rank_0_alone(capsys, monkeypatch, rank, every, lines):
    monkeypatch.setenv("SLURM_PROCID", rank)
    monkeypatch.setattr(progress, "LINE_EVERY_S", every)
    assert list(progress.track("abc", "Indexing")) == list("abc")
    out, err = capsys.readouterr()
    counts = [f"Indexing: {count} of 3, 0:00:00 left" for count in range(1, lines + 1)]
    assert (out, err.splitlines()) == ("", counts)
