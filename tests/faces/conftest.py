import matplotlib.cbook
import numpy as np
import pytest
from PIL import Image
from scipy import signal

from tdenet import train
from tests.signals import write

PITCHES, TINTS = (110, 270), ((1, 0.8, 0.6), (0.7, 0.85, 1))


def speak(person, length, rng):
    """A buzz that glides around the person's pitch, in syllables."""
    time = np.arange(length) / 16_000
    pitch = PITCHES[person] * (1 + 0.1 * np.sin(rng.uniform(3, 9) * time + rng.uniform(0, 6)))
    syllables = 0.1 + np.sin(rng.uniform(8, 14) * time + rng.uniform(0, 6)) ** 2
    return 0.4 * signal.sawtooth(2 * np.pi * np.cumsum(pitch) / 16_000) * syllables


@pytest.fixture(scope="session", name="speak")
def _speak():
    return speak


@pytest.fixture(scope="session")
def portrait():
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        return Image.open(file).convert("RGB").resize((170, 200))


@pytest.fixture(scope="session")
def people(tmp_path_factory, portrait):
    """Two people, who differ in their pitch and in the light that they stand in."""
    root, rng = tmp_path_factory.mktemp("people"), np.random.default_rng(0)
    for person, tint in enumerate(TINTS):
        for number in range(4):
            write(root / f"p{person}" / f"{number}.wav", speak(person, 48_000, rng))
        lit = (np.asarray(portrait) * tint).astype(np.uint8)
        Image.fromarray(lit).save(root / f"p{person}" / "face.png")
    return root


@pytest.fixture(scope="session")
def guided(people, tmp_path_factory):
    overrides = [
        "model.encoder={channels: 32, layers: 2}",
        "data={clip_lengths: {4096: 1}, batch_size: 16, reverb: 0, augment: {mixture: 1}}",
        "trainer={max_steps: 200, validate_every: 200, validation_batches: 1}",
        "trainer={calibration_batches: 2, precision: 32-true, accelerator: cpu}",
        "optimizer.lr=0.01",
    ]
    return train("audio-visual", people, tmp_path_factory.mktemp("guided"), overrides=overrides)
