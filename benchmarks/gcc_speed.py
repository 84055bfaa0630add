"""The GCC op beside pyroomacoustics' `tdoa`, on one batch and one thread."""

import functools

import numpy as np
import torch
import typer
from pyroomacoustics.experimental import tdoa

from benchmarks.common import print_table, race
from tdenet.ops import fractional_delay, gcc, peak_delay

RATE = 16_000
INTERPOLATIONS = (1, 2, 4, 8, 16, 32, 64, 128)


def main(batch: int = 128, length: int = 1152, snr_db: float = 30, rounds: int = 7) -> None:
    """Time `tdoa` at each interpolation up to the first that is as precise as the op."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # tdoa searches less far the more it interpolates: ±9 samples at 128 times, for this length.
    delays, source = 16 * torch.rand(batch) - 8, torch.randn(batch, length + 512)
    pairs = torch.stack([source, fractional_delay(source, delays)], dim=1)[..., 256:-256]
    pairs = pairs + torch.randn_like(pairs) * 10 ** (-snr_db / 20)

    def ours() -> np.ndarray:
        return peak_delay(*gcc(pairs, RATE, 1.5e-3)).numpy() * RATE

    def theirs(interpolation: int) -> np.ndarray:
        return np.array([tdoa(b, a, interp=interpolation, fs=1) for a, b in pairs.numpy()])

    def error(found: np.ndarray) -> float:
        return float(np.abs(found - delays.numpy()).mean())

    runners, precision = {"tdenet.ops.gcc": ours}, error(ours())
    for interpolation in INTERPOLATIONS:
        runners[f"tdoa, interp={interpolation}"] = functools.partial(theirs, interpolation)
        if error(theirs(interpolation)) <= 1.1 * precision:
            break
    seconds = race(runners, rounds)
    rows = (
        (
            name,
            f"{error(run()):.4f}",
            f"{1e6 * seconds[name] / batch:.0f}",
            f"{seconds[name] / seconds['tdenet.ops.gcc']:.1f}",
        )
        for name, run in runners.items()
    )
    print_table(["method", "MAE (samples)", "µs a pair", "time over the op's"], rows)


if __name__ == "__main__":
    typer.run(main)
