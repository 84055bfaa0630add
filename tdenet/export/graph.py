"""Writing a method as one graph, with its front end, decoding and confidence inside."""

import base64
import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.export import Dim

from tdenet.errors import TdenetError, import_extra
from tdenet.estimators.loading import Method, load_estimator, method_files
from tdenet.estimators.model_file import to_bytes
from tdenet.estimators.onnx_graph import EMBEDDED_MODEL, EXPORT_VERSION
from tdenet.estimators.tracknet import TrackNet
from tdenet.export import tracker
from tdenet.io.atomic import StrPath, atomic_path, check_output
from tdenet.io.faces import CROP_SIZE
from tdenet.pipeline.delay_model import DelayModel, Estimates
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, Search

OUTPUTS = ("delay_ms", "confidence", "log_probs")
# The first whose DFT takes its axis as an input. A later one would need a newer runtime.
_OPSET = 20
# The shortest audio that a graph is declared for: one frame of GCC.
_MIN_SECONDS = 0.032
# Of a delay in milliseconds, or of an activity: far above rounding, and far below a real fault.
_TOLERANCE = 0.005
# The exporter takes a size of 1 for a constant, and might tie a batch of 2 to the channels.
_EXAMPLE_BATCH = 3


class _Graph(nn.Module):
    def __init__(self, model: DelayModel) -> None:
        super().__init__()
        self.model = model

    def estimate(self, audio: Tensor, face: Tensor | None = None) -> Estimates:
        model = self.model
        if face is not None:
            model = DelayModel(model.estimator.facing(face), model.search, model.head.decode)
        estimates: Estimates = model(audio)
        return estimates

    def forward(self, audio: Tensor, face: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        estimates = self.estimate(audio, face)
        return 1000 * estimates.delay, estimates.confidence, estimates.scores.log_probs


def export_model(
    method: Method,
    out: StrPath,
    *,
    rate: int = 16_000,
    max_delay: float = DEFAULT_MAX_DELAY,
    decode: Decode | None = None,
) -> Path:
    """Write `method` to an `.onnx` or `.pt2` file, for audio at `rate` hertz.

    The graph maps `audio` `(batch, 2, time)` to `delay_ms` and `confidence`, each `(batch,)`, and
    `log_probs` `(batch, lags)`. Batch and time are dynamic. An audio-visual model also takes
    `face`, crops `(batch, 3, 160, 160)` with values of 0 to 255.

    The graph of a `tracknet` maps a frame of `audio` `(batch, 2, 1024)`, `max_delay_ms` `(batch,)`
    and `state` to `activity` `(batch, 2, lags)` and `next_state`. It takes no options.
    """
    out = Path(out)
    suffix = out.suffix.lower()
    if suffix not in (".onnx", ".pt2"):
        raise TdenetError("name the export .onnx or .pt2", out)
    if suffix == ".onnx":
        import_extra("onnxscript", "export")
    check_output(out, method_files(method))
    estimator = load_estimator(method)
    if not estimator.exportable:
        raise TdenetError(f"{method}: this method cannot be exported")
    estimator = copy.deepcopy(estimator).cpu().eval().requires_grad_(False)
    if not isinstance(estimator, TrackNet):
        plan = _delay_plan(DelayModel(estimator, Search(rate, max_delay), decode).eval())
    elif (rate, max_delay, decode) == (estimator.rate, DEFAULT_MAX_DELAY, None):
        plan = _tracker_plan(estimator)
    else:
        raise TdenetError("a tracker's graph takes 16 kHz and each pair's delay, and no options")
    metadata = plan.metadata | {
        "format_version": str(EXPORT_VERSION),
        EMBEDDED_MODEL: base64.b64encode(to_bytes(estimator)).decode(),
    }
    shapes: dict[str, dict[int, Any]] = {name: {0: Dim.DYNAMIC} for name in plan.example}
    if plan.min_samples:
        shapes["audio"][2] = Dim.DYNAMIC(min=plan.min_samples)
    with _quiet(), atomic_path(out) as scratch:
        program = torch.export.export(
            plan.graph, tuple(plan.example.values()), dynamic_shapes=shapes
        )
        if suffix == ".pt2":
            _forget_source_paths(program)
            with scratch.open("wb") as file:
                torch.export.save(program, file, extra_files=metadata)
        else:
            _save_onnx(program, plan, scratch, metadata)
            _check_onnx(scratch, plan)
    return out


class _Plan(NamedTuple):
    """What to export. `trial` has other sizes than `example`, which shows that they are dynamic."""

    graph: nn.Module
    outputs: tuple[str, ...]
    metadata: dict[str, str]
    example: dict[str, Tensor]
    trial: dict[str, Tensor]
    min_samples: int | None = None
    """Of `audio`, if its length is dynamic."""


def _delay_plan(model: DelayModel) -> _Plan:
    rate, graph = round(model.search.rate), _Graph(model)
    example = _example_inputs(rate, model.estimator.needs_face)
    metadata = {
        "rate_hz": str(rate),
        "max_delay_ms": str(1000 * model.search.max_delay),
        "lag_step_s": str(graph.estimate(**example).scores.step),
        "decode": model.head.decode,
    }
    trial = {name: value[:2, :, : rate // 5] for name, value in example.items()}
    return _Plan(graph, OUTPUTS, metadata, example, trial, round(_MIN_SECONDS * rate))


def _tracker_plan(network: TrackNet) -> _Plan:
    graph = tracker.TrackerGraph(network)
    example, trial = graph.example_inputs(_EXAMPLE_BATCH), graph.example_inputs(1)
    return _Plan(graph, tracker.OUTPUTS, tracker.METADATA, example, trial)


def _example_inputs(rate: int, needs_face: bool) -> dict[str, Tensor]:
    """Half a second of a noise that both channels share, each with a fainter one of its own."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(_EXAMPLE_BATCH, 3, rate // 2 + 1, generator=generator)
    example = {"audio": noise[:, :1] + 0.3 * noise[:, 1:]}
    if needs_face:
        faces = torch.rand(_EXAMPLE_BATCH, 3, CROP_SIZE, CROP_SIZE, generator=generator)
        example["face"] = 255 * faces
    return example


def _save_onnx(
    program: torch.export.ExportedProgram, plan: _Plan, path: Path, metadata: dict[str, str]
) -> None:
    axes = {name: {0: "batch"} for name in plan.example}
    if plan.min_samples:
        axes["audio"][2] = "time"
    onnx = torch.onnx.export(
        program,
        input_names=list(plan.example),
        output_names=list(plan.outputs),
        dynamic_shapes=axes,
        opset_version=_OPSET,
        optimize=False,  # Its rewrites can break chained clamps, and the runtime has its own.
        verbose=False,
    )
    assert onnx is not None
    optimizer = import_extra("onnxscript.optimizer", "export")
    optimizer.inline(onnx.model)
    optimizer.fold_constants(onnx.model)
    optimizer.remove_unused_nodes(onnx.model)
    for node in onnx.model.graph.all_nodes():
        node.metadata_props.clear()  # They hold stack traces, with the exporter's own paths.
    onnx.model.metadata_props.update(metadata)
    onnx.save(path, external_data=False)


def _check_onnx(path: Path, plan: _Plan) -> None:
    """Run the graph once, so that a fault of the exporter shows here and not in production."""
    session = import_extra("onnxruntime", "export").InferenceSession(path)
    inputs = {name: value.contiguous().numpy() for name, value in plan.trial.items()}
    [found] = session.run(plan.outputs[:1], inputs)
    expected, *_ = plan.graph(**plan.trial)
    if not (torch.from_numpy(found) - expected).abs().max() < _TOLERANCE:
        raise TdenetError("the exported graph differs from the model; update onnxscript")


def _forget_source_paths(program: torch.export.ExportedProgram) -> None:
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the exporters' notes on their own internals."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
