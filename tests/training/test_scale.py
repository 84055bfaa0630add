"""Several processes, mixed precision, other devices, kills and Weights & Biases."""

import os
import signal
import subprocess
import sys

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tdenet import load_estimator, train
from tdenet.data.batches import Batch
from tdenet.estimators import PairNet, StereoCRW
from tdenet.training.losses import MomentWalk, MonoCLR, PaperWalk, ZeroNCE

# Runs the command line, and notes what each rank draws, writes and steps on.
OBSERVED = """
import os, signal, sys, torch
from pathlib import Path
from tdenet.cli import main
from tdenet.data.batches import Batches
from tdenet.training.recipe_module import RecipeModule

def note(text):
    with open(Path(__file__).with_name(f"rank{os.environ.get('LOCAL_RANK', 0)}.txt"), "a") as file:
        print(text, file=file)

def step(module, optimizer):
    if module.global_step == 0:
        gradients = [weight.grad for weight in module.parameters() if weight.requires_grad]
        torch.save(gradients, Path(__file__).with_name(f"gradients{module.global_rank}.pt"))

def replace(path, target, original=Path.replace):
    note(f"wrote {Path(target).name}")
    saves.append(Path(target).name)
    if f"{saves[-1]} {saves.count(saves[-1])}" == os.environ.get("KILL_AT"):
        path.write_bytes(path.read_bytes()[:999])
        os.kill(os.getpid(), signal.SIGKILL)
    return original(path, target)

saves, draw = [], Batches.__getitem__
Batches.__getitem__ = lambda self, n: note(f"drew {self._seed} {n}") or draw(self, n)
RecipeModule.on_before_optimizer_step, Path.replace = step, replace
main()
"""


def observe(folder, voices, overrides, **environment):
    folder.mkdir(exist_ok=True)
    (folder / "observed.py").write_text(OBSERVED)
    arguments = ["train", "stereocrw", "--data", voices, "--out", folder / "run", *overrides]
    command, environment = (
        [sys.executable, folder / "observed.py", *arguments],
        os.environ | environment,
    )
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


def final_weights(run):
    return load_estimator(run / "last.ckpt").state_dict()


def test_two_processes_draw_different_data_agree_with_one_and_only_rank_0_writes(
    voices, tiny, tmp_path
):
    # This run fills the caches, which either of two ranks may otherwise be the first to do.
    one = observe(tmp_path / "one", voices, [*tiny, "trainer.accumulate=2"])
    two = observe(tmp_path / "two", voices, [*tiny, "trainer.devices=2", "trainer.max_minutes=99"])
    assert (two.returncode, one.returncode) == (0, 0), two.stderr + one.stderr
    assert two.stdout.count("model.safetensors") == 1

    first, second = ((tmp_path / f"two/rank{rank}.txt").read_text().splitlines() for rank in (0, 1))
    assert {"drew 0 0", "drew 0 2", "wrote last.ckpt", "wrote model.safetensors"} <= set(first)
    assert {"drew 0 1", "drew 0 3"} <= set(second)
    assert not set(first) & set(second)
    assert not any(line.startswith("wrote") for line in second)
    expected = torch.load(tmp_path / "one/gradients0.pt")
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"two/gradients{rank}.pt"), expected, atol=1e-5, rtol=1e-3
        )


@pytest.mark.parametrize("moment", ["last.ckpt 1", "last.ckpt 2"])
def test_a_run_killed_while_it_saves_resumes_exactly(voices, tiny, tmp_path, moment):
    overrides = [*tiny, "trainer.accumulate=2"]
    assert observe(tmp_path, voices, overrides, KILL_AT=moment).returncode == -signal.SIGKILL
    train("stereocrw", voices, tmp_path / "run", overrides=overrides)
    train("stereocrw", voices, tmp_path / "whole", overrides=overrides)
    torch.testing.assert_close(
        final_weights(tmp_path / "run"), final_weights(tmp_path / "whole"), atol=1e-5, rtol=0
    )
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == [
        "last.ckpt",
        "logs",
        "model.safetensors",
    ]


def test_loader_workers_change_nothing(voices, tiny, tmp_path):
    for workers in (0, 2):
        train(
            "stereocrw",
            voices,
            tmp_path / str(workers),
            overrides=[*tiny, f"trainer.workers={workers}"],
        )
    torch.testing.assert_close(
        final_weights(tmp_path / "0"), final_weights(tmp_path / "2"), atol=1e-3, rtol=0
    )


def test_bf16_trains_to_about_the_same_loss(voices, tiny, tmp_path):
    models = [
        train("pairnet", voices, tmp_path / p, overrides=[*tiny, f"trainer.precision={p}"])
        for p in ("32-true", "bf16-mixed")
    ]
    full, mixed = (load_estimator(model).provenance["val_loss"] for model in models)
    assert mixed != full and mixed == pytest.approx(full, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "options", "loss"),
    [
        (PairNet, {}, MomentWalk(anchor=True, distance=1)),
        (StereoCRW, {}, ZeroNCE()),
        (StereoCRW, {"encoder": {"kind": "resnet9"}}, PaperWalk(stride=4)),
        (StereoCRW, {"encoder": {"kind": "resnet9"}}, MonoCLR(stride=4)),
    ],
)
def test_no_loss_makes_a_tensor_on_the_wrong_device(kind, options, loss):
    with FakeTensorMode(allow_non_fake_inputs=True):
        with torch.device("meta"):
            estimator, clips, each = kind(**options), torch.empty(2, 2, 2, 1220), torch.empty(2, 2)
            batch = Batch(clips, clips, each, each, torch.empty(2, 2, 9000), torch.empty(2))
        value = loss(estimator, batch)
        value.backward()
    assert value.device.type == "meta"


@pytest.mark.parametrize("name", ["stereocrw", "zeronce", "monoclr"])
def test_the_papers_two_stages_run(name, voices, tiny, tmp_path):
    small = [
        *tiny,
        "data.batch_size=1",
        "data.clip_lengths={300: 1}",
        "loss.nodes=3",
        "model.encoder.width=4",
        "trainer.max_steps=1",
        "trainer.validate_every=1",
        "trainer.workers=0",
        "data.augment.max_shift_ms=0.25",
    ]
    train(f"paper-{name}", voices, tmp_path / "long", overrides=small)
    model = train(
        f"paper-{name}-short",
        voices,
        tmp_path / "short",
        overrides=[*small, f"init={tmp_path / 'long'}"],
    )
    first_stage = load_estimator(tmp_path / "long").provenance
    assert load_estimator(model).provenance["fine_tuned_from"] == first_stage


def test_wandb_gets_metrics_configuration_pictures_and_the_model(voices, tiny, tmp_path):
    folders = {
        f"WANDB_{name}_DIR": str(tmp_path / "wandb-home") for name in ("CACHE", "CONFIG", "DATA")
    }
    result = observe(
        tmp_path,
        voices,
        [*tiny, "trainer.logger=wandb"],
        WANDB_MODE="offline",
        WANDB_ERROR_REPORTING="false",
        **folders,
    )
    assert result.returncode == 0, result.stderr
    [record] = (tmp_path / "run").glob("wandb/offline-run-*/*.wandb")
    assert all(
        word in record.read_bytes()
        for word in (b"val_loss", b"val_delay_mae_ms", b"moment-walk", b"model.safetensors")
    )
    assert list(record.parent.glob("files/media/images/affinity*.png"))


def test_csv_is_the_default_and_wandb_stays_out_of_it(voices, tiny, tmp_path):
    train("stereocrw", voices, tmp_path, overrides=tiny)
    assert "val_loss" in (tmp_path / "logs/version_0/metrics.csv").read_text()
    assert "tdenet.training.wandb" not in sys.modules
