"""Estimators, learned and classic: plain modules that score the delays of a pair of channels."""

from tdenet.estimators.audio_visual import AudioVisual
from tdenet.estimators.base import Estimator
from tdenet.estimators.gcc import Gcc
from tdenet.estimators.iid import Iid
from tdenet.estimators.landmarks import Landmarks
from tdenet.estimators.learned import LearnedEstimator
from tdenet.estimators.loading import load_estimator, methods
from tdenet.estimators.model_file import save_estimator
from tdenet.estimators.pairnet import PairNet
from tdenet.estimators.paper_gcc import PaperGcc
from tdenet.estimators.pgcc import Pgcc
from tdenet.estimators.published_gcc import PublishedGcc
from tdenet.estimators.published_pgcc import PublishedPgcc
from tdenet.estimators.separated import Separated
from tdenet.estimators.stereocrw import StereoCRW
from tdenet.estimators.tracknet import TrackNet

__all__ = [
    "AudioVisual",
    "Estimator",
    "Gcc",
    "Iid",
    "Landmarks",
    "LearnedEstimator",
    "PairNet",
    "PaperGcc",
    "Pgcc",
    "PublishedGcc",
    "PublishedPgcc",
    "Separated",
    "StereoCRW",
    "TrackNet",
    "load_estimator",
    "methods",
    "save_estimator",
]
