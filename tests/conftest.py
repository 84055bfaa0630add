import os

import numpy as np
import pytest
import torch
from hypothesis import settings

from tdenet.cli import main
from tdenet.data.synthetic import voice
from tests.signals import write

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["TDENET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_progress_lines(monkeypatch):
    """Or what a test finds on standard error would depend on how busy the machine is."""
    monkeypatch.setattr("tdenet.io.progress.LINE_EVERY_S", float("inf"))


@pytest.fixture(scope="session")
def voices(tmp_path_factory):
    """Twelve synthetic speakers, a folder each."""
    root, rng = tmp_path_factory.mktemp("voices"), np.random.default_rng(0)
    for speaker in range(12):
        write(root / f"speaker{speaker}" / "0.flac", voice(64_000, rng))
    return root


@pytest.fixture(scope="session")
def tiny():
    """Overrides that shrink any recipe to a few seconds."""
    return [
        "data.rooms.count=12",
        "data.batch_size=16",
        "data.clip_lengths={1152: 1}",
        "trainer.max_steps=6",
        "trainer.validate_every=3",
        "trainer.validation_batches=1",
        "trainer.calibration_batches=0",
        "trainer.precision=32-true",
        "trainer.accelerator=cpu",
    ]


@pytest.fixture
def cli(capsys):
    """Run a command; return its status, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return (exit.value.code or 0, *capsys.readouterr())

    return run
