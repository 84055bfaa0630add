"""Signals, and jobs of SLURM and torchrun, which are stood in for by their variables."""

import csv
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tdenet import TdenetError, load_estimator, train
from tdenet.data import manifest
from tdenet.estimators.loading import read_checkpoint
from tdenet.training.cluster import checked_environment
from tdenet.training.recipe import TrainerSettings
from tdenet.training.recipe_module import RecipeModule

ROOT = Path(__file__).parents[2]
SRUN = "SLURM_STEP_ID=0 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0"
SBATCH = "ENVIRONMENT=BATCH SLURM_PROCID=0"


def start_job(monkeypatch, variables):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_two_signalled_ranks_and_their_workers_stop_together_and_resume_exactly():
    command = [sys.executable, "-m", "benchmarks.stops", "--trials", "1"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "| a step | 1 | 1 | 1 |" in result.stdout


@pytest.mark.parametrize(
    ("name", "step", "saved"), [("SIGUSR1", 1, 2), ("SIGTERM", 2, 3), ("SIGHUP", 4, 5)]
)
def test_a_signalled_run_saves_the_step_that_it_was_in(
    voices, tiny, tmp_path, monkeypatch, name, step, saved
):
    number = signal.Signals[name]

    def send(module, loss):
        if module.global_step == step:
            signal.raise_signal(number)

    monkeypatch.setattr(RecipeModule, "on_before_backward", send)
    before = signal.getsignal(number)
    chosen = ["trainer.warning_signals=[HUP]"] * (name == "SIGHUP")
    with pytest.raises(SystemExit, match=str(128 + number)):
        train("demo", voices, tmp_path, overrides=[*tiny, *chosen])
    assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == saved
    assert signal.getsignal(number) == before
    with (tmp_path / "logs/version_0/metrics.csv").open() as file:
        validated = [int(row["step"]) for row in csv.DictReader(file) if row["val_loss"]]
    assert validated == list(range(0, saved + 1, 3))


def test_a_signal_while_indexing_ends_the_run_at_once(voices, tiny, tmp_path, monkeypatch):
    opened, probe = [], manifest._probe

    def signalled(path):
        opened.append(path)
        signal.raise_signal(signal.SIGTERM)
        return probe(path)

    monkeypatch.setattr(manifest, "_probe", signalled)
    with pytest.raises(SystemExit, match="143"):
        train("demo", shutil.copytree(voices, tmp_path / "new"), tmp_path / "run", overrides=tiny)
    assert len(opened) == 1 and not (tmp_path / "run").exists()


def test_a_stray_checkpoint_of_lightnings_is_not_resumed(voices, tiny, tmp_path, monkeypatch):
    start_job(monkeypatch, f"{SRUN} SLURM_NTASKS=1")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/formats/checkpoint-v1.ckpt", "hpc_ckpt_1.ckpt")
    assert load_estimator(train("demo", voices, ".", overrides=tiny)).kind == "stereocrw"


@pytest.mark.parametrize(
    ("variables", "nodes", "devices", "message"),
    [
        (f"{SRUN} SLURM_NTASKS=1", 1, 4, "started 1 task on 1 node.*--ntasks-per-node=4"),
        (f"{SRUN} SLURM_NTASKS=4", 1, 1, "started 4 tasks.*trainer.devices=4"),
        (f"{SRUN} SLURM_NTASKS=8 SLURM_NNODES=2", 1, 8, "trainer.nodes=2 trainer.devices=4"),
        (f"{SRUN} SLURM_NTASKS=4 SLURM_NNODES=2 SLURM_TASKS_PER_NODE=3,1", 2, 2, "unevenly"),
        (f"{SBATCH} SLURM_NTASKS=4", 1, 4, "only one was started.*use srun"),
        ("SLURM_NTASKS=4", 1, 1, "has 4 tasks, but the run is one process"),
        ("TORCHELASTIC_RUN_ID=x WORLD_SIZE=2 LOCAL_WORLD_SIZE=2", 1, 4, "--nproc-per-node=4"),
        ("", 2, 1, "nothing has started the other nodes"),
    ],
)
def test_a_job_that_does_not_fit_the_recipe_is_refused_before_any_audio_is_read(
    tmp_path, monkeypatch, variables, nodes, devices, message
):
    start_job(monkeypatch, variables)
    overrides = [f"trainer.nodes={nodes}", f"trainer.devices={devices}"]
    with pytest.raises(TdenetError, match=message):
        train("demo", tmp_path / "missing", tmp_path, overrides=overrides)


@pytest.mark.parametrize(
    ("variables", "nodes", "devices"),
    [
        (f"{SRUN} {SBATCH} SLURM_NTASKS=8 SLURM_NNODES=2 SLURM_TASKS_PER_NODE=4(x2)", 2, 4),
        (
            f"{SRUN} SLURM_NTASKS=8 SLURM_NNODES=2 SLURM_STEP_NUM_TASKS=1 SLURM_STEP_NUM_NODES=1",
            1,
            1,
        ),
        (f"{SBATCH} SLURM_NTASKS=1", 1, 1),
        (f"{SRUN} SLURM_NTASKS=1 TORCHELASTIC_RUN_ID=x WORLD_SIZE=4 LOCAL_WORLD_SIZE=4", 1, 4),
    ],
)
def test_a_job_that_fits_is_accepted(monkeypatch, variables, nodes, devices):
    start_job(monkeypatch, variables)
    checked_environment(TrainerSettings(nodes=nodes, devices=devices))
