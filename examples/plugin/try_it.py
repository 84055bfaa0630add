"""Run this once the package is installed. It imports nothing of the package itself."""

import tempfile
from pathlib import Path

import numpy as np
import soundfile

import tdenet

rng = np.random.default_rng(0)
noise = rng.normal(0, 0.1, 16_005)
pair = np.stack([noise[5:], noise[:-5]])  # Channel 1 is five samples late.

with tempfile.TemporaryDirectory() as folder:
    for number in range(8):
        soundfile.write(
            f"{folder}/s{number // 2}_take{number}.flac", rng.normal(0, 0.1, 32_000), 16_000
        )
    model = tdenet.train(Path(__file__).with_name("recipe.yaml"), folder, f"{folder}/run")
    for method in ("sign-correlation", model):
        samples = 16_000 * tdenet.estimate_delay(pair, 16_000, method=method).delay
        print(f"{Path(method).name}: {samples:.2f} samples")
        assert abs(samples - 5) < 0.5
