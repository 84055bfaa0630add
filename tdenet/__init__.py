"""tdenet finds where sound comes from by estimating the time delay between microphones.

The names here load on first use, so that `import tdenet` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tdenet.errors import AudioError, ModelError, RecipeError, TdenetError

if TYPE_CHECKING:
    from tdenet.estimators.loading import convert_model, load_estimator, methods
    from tdenet.evaluation.binaural import evaluate_hrtfs
    from tdenet.evaluation.compare import evaluate
    from tdenet.evaluation.dataset import simulate
    from tdenet.evaluation.distances import evaluate_distances
    from tdenet.evaluation.harmonics import evaluate_harmonics
    from tdenet.evaluation.identification import evaluate_library
    from tdenet.evaluation.recordings import evaluate_labels
    from tdenet.evaluation.report import write_report
    from tdenet.evaluation.speaker_set import simulate_speakers
    from tdenet.evaluation.speakers import evaluate_speakers
    from tdenet.export.graph import export_model
    from tdenet.fingerprint.identify import identify, scan
    from tdenet.fingerprint.library import Library
    from tdenet.fingerprint.records import Match, Track
    from tdenet.harmonics.estimate import track_harmonics
    from tdenet.harmonics.plot import plot_harmonics
    from tdenet.harmonics.tracks import HarmonicsResult
    from tdenet.inference.estimate import estimate_delay
    from tdenet.inference.overlay import draw_delays
    from tdenet.inference.plot import plot_delays
    from tdenet.inference.results import DelayResult, Frame
    from tdenet.inference.stream import DelayStream
    from tdenet.io.audio import read_audio
    from tdenet.localize.devices.align import write_aligned
    from tdenet.localize.devices.survey import DevicesResult, locate_devices
    from tdenet.localize.direction import estimate_direction
    from tdenet.localize.plots import plot_directions, plot_layout
    from tdenet.localize.position import PositionResult, locate_source
    from tdenet.localize.results import DirectionResult
    from tdenet.scores import DelayScores
    from tdenet.server.run import serve
    from tdenet.spatial.files import encode_spatial, render_spatial, stream_spatial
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
    "DelayResult": "inference.results",
    "DelayScores": "scores",
    "DelayStream": "inference.stream",
    "DevicesResult": "localize.devices.survey",
    "DirectionResult": "localize.results",
    "Frame": "inference.results",
    "HarmonicsResult": "harmonics.tracks",
    "Library": "fingerprint.library",
    "Match": "fingerprint.records",
    "PositionResult": "localize.position",
    "Track": "fingerprint.records",
    "calibrate": "training.calibration",
    "convert_model": "estimators.loading",
    "draw_delays": "inference.overlay",
    "encode_spatial": "spatial.files",
    "estimate_delay": "inference.estimate",
    "estimate_direction": "localize.direction",
    "evaluate": "evaluation.compare",
    "evaluate_distances": "evaluation.distances",
    "evaluate_harmonics": "evaluation.harmonics",
    "evaluate_hrtfs": "evaluation.binaural",
    "evaluate_labels": "evaluation.recordings",
    "evaluate_library": "evaluation.identification",
    "evaluate_speakers": "evaluation.speakers",
    "export_model": "export.graph",
    "identify": "fingerprint.identify",
    "load_estimator": "estimators.loading",
    "locate_devices": "localize.devices.survey",
    "locate_source": "localize.position",
    "methods": "estimators.loading",
    "plot_delays": "inference.plot",
    "plot_directions": "localize.plots",
    "plot_harmonics": "harmonics.plot",
    "plot_layout": "localize.plots",
    "read_audio": "io.audio",
    "render_spatial": "spatial.files",
    "scan": "fingerprint.identify",
    "serve": "server.run",
    "simulate": "evaluation.dataset",
    "simulate_speakers": "evaluation.speaker_set",
    "stream_spatial": "spatial.files",
    "track_harmonics": "harmonics.estimate",
    "train": "training.run",
    "write_aligned": "localize.devices.align",
    "write_report": "evaluation.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tdenet' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tdenet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
