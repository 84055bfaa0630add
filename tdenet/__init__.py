"""tdenet finds where sound comes from by estimating the time delay between microphones.

The names here load on first use, so that `import tdenet` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tdenet.errors import AudioError, ModelError, RecipeError, TdenetError

if TYPE_CHECKING:
    from tdenet.estimators.loading import convert_model, load_estimator, methods
    from tdenet.evaluation.compare import evaluate
    from tdenet.evaluation.dataset import simulate
    from tdenet.evaluation.recordings import evaluate_labels
    from tdenet.evaluation.report import write_report
    from tdenet.evaluation.speaker_set import simulate_speakers
    from tdenet.evaluation.speakers import evaluate_speakers
    from tdenet.export.graph import export_model
    from tdenet.inference.estimate import estimate_delay
    from tdenet.inference.overlay import draw_delays
    from tdenet.inference.plot import plot_delays
    from tdenet.inference.results import DelayResult, Frame
    from tdenet.inference.stream import DelayStream
    from tdenet.io.audio import read_audio
    from tdenet.scores import DelayScores
    from tdenet.training.calibration import calibrate
    from tdenet.training.run import train

__version__ = "0.1.0"

__all__ = [
    "AudioError",
    "DelayResult",
    "DelayScores",
    "DelayStream",
    "Frame",
    "ModelError",
    "RecipeError",
    "TdenetError",
    "calibrate",
    "convert_model",
    "draw_delays",
    "estimate_delay",
    "evaluate",
    "evaluate_labels",
    "evaluate_speakers",
    "export_model",
    "load_estimator",
    "methods",
    "plot_delays",
    "read_audio",
    "simulate",
    "simulate_speakers",
    "train",
    "write_report",
]

_HOMES = {
    "DelayResult": "inference.results",
    "DelayScores": "scores",
    "DelayStream": "inference.stream",
    "Frame": "inference.results",
    "calibrate": "training.calibration",
    "convert_model": "estimators.loading",
    "draw_delays": "inference.overlay",
    "estimate_delay": "inference.estimate",
    "evaluate": "evaluation.compare",
    "evaluate_labels": "evaluation.recordings",
    "evaluate_speakers": "evaluation.speakers",
    "export_model": "export.graph",
    "load_estimator": "estimators.loading",
    "methods": "estimators.loading",
    "plot_delays": "inference.plot",
    "read_audio": "io.audio",
    "simulate": "evaluation.dataset",
    "simulate_speakers": "evaluation.speaker_set",
    "train": "training.run",
    "write_report": "evaluation.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tdenet' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tdenet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
