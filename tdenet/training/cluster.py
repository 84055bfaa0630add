"""Whether the processes that SLURM or torchrun started are those that the recipe asks for."""

import os
import re

from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from tdenet.errors import RecipeError
from tdenet.training.recipe import TrainerSettings


class _Slurm(SLURMEnvironment):
    """Lightning's, without its own checks, which refuse `--ntasks` and miss a job of one task."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def checked_environment(settings: TrainerSettings) -> ClusterEnvironment | None:
    """Refuse a job that would train on too few devices or wait for ever. None leaves the choice
    of environment to Lightning."""
    if TorchElasticEnvironment.detect():  # It may itself run as a SLURM task.
        _check_torchrun(settings)
    elif SLURMEnvironment.detect():
        _check_slurm(settings)
        return _Slurm(auto_requeue=False)
    elif settings.nodes > 1 and not _is_started_on_each_node():
        raise RecipeError(
            f"trainer.nodes={settings.nodes}, but nothing has started the other nodes; use srun "
            "or torchrun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each node"
        )
    return None


def _is_started_on_each_node() -> bool:
    by_hand = {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= os.environ.keys()
    return by_hand or any(name in os.environ for name in _OTHER_LAUNCHERS)


# Those of MPI and LSF, which Lightning knows.
_OTHER_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "JSM_NAMESPACE_SIZE")


def _check_torchrun(settings: TrainerSettings) -> None:
    processes = _number("WORLD_SIZE") or 1
    each = _number("LOCAL_WORLD_SIZE") or processes
    if (each, processes) != (settings.devices, settings.devices * settings.nodes):
        raise RecipeError(
            f"{_wanted(settings)}, but torchrun started {processes}, {each} on this node; pass "
            f"--nnodes={settings.nodes} --nproc-per-node={settings.devices} to torchrun, or set "
            f"trainer.nodes={max(processes // each, 1)} trainer.devices={each}"
        )


def _check_slurm(settings: TrainerSettings) -> None:
    # A step that srun started may be smaller than its job.
    tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS") or 1
    nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES") or 1
    fix = f"use srun with --nodes={settings.nodes} --ntasks-per-node={settings.devices}"
    wanted = settings.devices * settings.nodes
    if not _is_srun_task():
        if wanted > 1:
            raise RecipeError(f"{_wanted(settings)}, but only one was started in this job; {fix}")
        if tasks > 1:
            raise RecipeError(
                f"this SLURM job has {tasks} tasks, but the run is one process; ask for "
                "--ntasks=1, or use srun with trainer.nodes and trainer.devices to match"
            )
        return
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE")
    counts = set(re.sub(r"\(x\d+\)", "", layout or "").split(","))  # Such as 4(x2),3.
    if tasks % nodes or len(counts) > 1:
        raise RecipeError(f"SLURM spread {tasks} tasks unevenly over {nodes} nodes; {fix}")
    if (tasks, nodes) != (wanted, settings.nodes):
        raise RecipeError(
            f"{_wanted(settings)}, but SLURM started {_counted(tasks, 'task')} on "
            f"{_counted(nodes, 'node')}, and each device needs a task of its own; {fix}, or set "
            f"trainer.nodes={nodes} trainer.devices={tasks // nodes}"
        )


def _is_srun_task() -> bool:
    """False in the script of sbatch and the shell of salloc, which have the job's variables too."""
    if "SLURM_STEP_ID" in os.environ or "SLURM_STEPID" in os.environ:
        return True
    return "SLURM_PROCID" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"


def _wanted(settings: TrainerSettings) -> str:
    count = settings.devices * settings.nodes
    keys = f"trainer.nodes={settings.nodes} trainer.devices={settings.devices}"
    return f"{keys} needs {count} process{'es' * (count > 1)}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


def _number(*names: str) -> int | None:
    """The first of these environment variables that holds a number."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)
