"""One 72 ms estimate, from samples to delay and confidence, beside the paper's ResNet-9."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import onnxruntime
import torch
import typer

from benchmarks.common import print_table, race
from tdenet import DelayStream, export_model, load_estimator
from tdenet.estimators import StereoCRW
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search

RATE, LENGTH, CLIPS = 16_000, 1152, 512
_SMALLER = "pairnet-label-free"


@torch.no_grad()
def main(method: str = "pairnet", threads: int = 1, batch: int = 64, rounds: int = 5) -> None:
    torch.set_num_threads(threads)
    clips = torch.randn(CLIPS, 2, LENGTH)
    paper = DelayModel(StereoCRW(encoder={"kind": "resnet9"}, readout="votes"), Search(RATE)).eval()
    model = DelayModel(load_estimator(method), Search(RATE))
    smaller = DelayModel(load_estimator(_SMALLER), Search(RATE))
    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        session = onnxruntime.InferenceSession(
            export_model(method, Path(folder, "m.onnx")), options
        )
    stream = DelayStream(RATE, method=method, window=LENGTH / RATE)

    def onnx(audio: torch.Tensor) -> object:
        return session.run(["delay_ms", "confidence"], {"audio": audio.numpy()})

    def repeat(run: Callable[[torch.Tensor], object], size: int, count: int) -> None:
        for part in clips[:count].split(size):
            run(part)

    engines = {
        "ResNet-9, 128 nodes a channel": (paper, 1, 1),
        "PyTorch, batched": (model, batch, CLIPS),
        f"PyTorch, batched, {_SMALLER}": (smaller, batch, CLIPS),
        "ONNX Runtime, batched": (onnx, batch, CLIPS),
        "PyTorch, one frame": (model, 1, 32),
        "ONNX Runtime, one frame": (onnx, 1, 32),
        "DelayStream, one frame": (lambda part: stream.push(part[0]), 1, 32),
    }
    times = race(
        {name: functools.partial(repeat, *engine) for name, engine in engines.items()}, rounds
    )
    each = {name: times[name] / count for name, (_, _, count) in engines.items()}
    slowest = max(each.values())
    rows = (
        (
            name,
            f"{1000 * seconds:.3f}",
            f"1/{slowest / seconds:,.0f}",
            f"{seconds * RATE / LENGTH:.4f}",
        )
        for name, seconds in each.items()
    )
    print_table(["engine", "ms an estimate", "of ResNet-9", "real-time factor"], rows)


if __name__ == "__main__":
    typer.run(main)
