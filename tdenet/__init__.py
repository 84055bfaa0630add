"""tdenet finds where sound comes from by estimating the time delay between microphones.

The names here load on first use, so that `import tdenet` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tdenet.errors import AudioError, ModelError, RecipeError, TdenetError

if TYPE_CHECKING:
    from tdenet.estimators.loading import convert_model, load_estimator, methods
    from tdenet.evaluation.datasets.tde_simulation import simulate
    from tdenet.evaluation.datasets.two_speakers import simulate_speakers
    from tdenet.evaluation.delay.compare import evaluate
    from tdenet.evaluation.delay.labelled import evaluate_labels
    from tdenet.evaluation.delay.speakers import evaluate_speakers
    from tdenet.evaluation.experiments.binaural import evaluate_hrtfs
    from tdenet.evaluation.experiments.distances import evaluate_distances
    from tdenet.evaluation.experiments.harmonics import evaluate_harmonics
    from tdenet.evaluation.experiments.identification import evaluate_library
    from tdenet.evaluation.report.write import write_report
    from tdenet.export.graph import export_model
    from tdenet.fingerprint.identify import identify, scan
    from tdenet.fingerprint.library import Library
    from tdenet.fingerprint.records import Match, Track
    from tdenet.harmonics.estimate import track_harmonics
    from tdenet.harmonics.tracks import HarmonicsResult
    from tdenet.io.audio import read_audio
    from tdenet.plots.delays import plot_delays
    from tdenet.plots.geometry import plot_directions, plot_layout
    from tdenet.plots.harmonics import plot_harmonics
    from tdenet.plots.overlay import draw_delays
    from tdenet.scores import DelayScores
    from tdenet.server.run import serve
    from tdenet.spatial.files import encode_spatial, render_spatial, stream_spatial
    from tdenet.tasks.delay.estimate import estimate_delay
    from tdenet.tasks.delay.results import DelayResult, Frame
    from tdenet.tasks.delay.stream import DelayStream
    from tdenet.tasks.devices.align import write_aligned
    from tdenet.tasks.devices.survey import DevicesResult, locate_devices
    from tdenet.tasks.direction.estimate import estimate_direction
    from tdenet.tasks.direction.results import DirectionResult
    from tdenet.tasks.position import PositionResult, locate_source
    from tdenet.training.calibration import calibrate
    from tdenet.training.run import train

__version__ = "0.1.0"

__all__ = [
    "AudioError",
    "DelayResult",
    "DelayScores",
    "DelayStream",
    "DevicesResult",
    "DirectionResult",
    "Frame",
    "HarmonicsResult",
    "Library",
    "Match",
    "ModelError",
    "PositionResult",
    "RecipeError",
    "TdenetError",
    "Track",
    "calibrate",
    "convert_model",
    "draw_delays",
    "encode_spatial",
    "estimate_delay",
    "estimate_direction",
    "evaluate",
    "evaluate_distances",
    "evaluate_harmonics",
    "evaluate_hrtfs",
    "evaluate_labels",
    "evaluate_library",
    "evaluate_speakers",
    "export_model",
    "identify",
    "load_estimator",
    "locate_devices",
    "locate_source",
    "methods",
    "plot_delays",
    "plot_directions",
    "plot_harmonics",
    "plot_layout",
    "read_audio",
    "render_spatial",
    "scan",
    "serve",
    "simulate",
    "simulate_speakers",
    "stream_spatial",
    "track_harmonics",
    "train",
    "write_aligned",
    "write_report",
]

_HOMES = {
    "DelayResult": "tasks.delay.results",
    "DelayScores": "scores",
    "DelayStream": "tasks.delay.stream",
    "DevicesResult": "tasks.devices.survey",
    "DirectionResult": "tasks.direction.results",
    "Frame": "tasks.delay.results",
    "HarmonicsResult": "harmonics.tracks",
    "Library": "fingerprint.library",
    "Match": "fingerprint.records",
    "PositionResult": "tasks.position",
    "Track": "fingerprint.records",
    "calibrate": "training.calibration",
    "convert_model": "estimators.loading",
    "draw_delays": "plots.overlay",
    "encode_spatial": "spatial.files",
    "estimate_delay": "tasks.delay.estimate",
    "estimate_direction": "tasks.direction.estimate",
    "evaluate": "evaluation.delay.compare",
    "evaluate_distances": "evaluation.experiments.distances",
    "evaluate_harmonics": "evaluation.experiments.harmonics",
    "evaluate_hrtfs": "evaluation.experiments.binaural",
    "evaluate_labels": "evaluation.delay.labelled",
    "evaluate_library": "evaluation.experiments.identification",
    "evaluate_speakers": "evaluation.delay.speakers",
    "export_model": "export.graph",
    "identify": "fingerprint.identify",
    "load_estimator": "estimators.loading",
    "locate_devices": "tasks.devices.survey",
    "locate_source": "tasks.position",
    "methods": "estimators.loading",
    "plot_delays": "plots.delays",
    "plot_directions": "plots.geometry",
    "plot_harmonics": "plots.harmonics",
    "plot_layout": "plots.geometry",
    "read_audio": "io.audio",
    "render_spatial": "spatial.files",
    "scan": "fingerprint.identify",
    "serve": "server.run",
    "simulate": "evaluation.datasets.tde_simulation",
    "simulate_speakers": "evaluation.datasets.two_speakers",
    "stream_spatial": "spatial.files",
    "track_harmonics": "harmonics.estimate",
    "train": "training.run",
    "write_aligned": "tasks.devices.align",
    "write_report": "evaluation.report.write",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tdenet' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tdenet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
