"""Recordings made by playing speech through measured two-channel room responses."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tdenet.data.corpus import Corpus
from tdenet.data.receivers import direct_delay
from tdenet.evaluation.datasets.clips import (
    CLIPS_A_RECORDING,
    CleanRecording,
    read_pair,
    reverberant_excerpt,
    sample_starts,
)
from tdenet.io.atomic import StrPath
from tdenet.io.audio import find_audio

_BEFORE, _AFTER = 16, 40  # The direct sound: 1 ms before the first peak to 2.5 ms after it.
# The first peak is the first to reach this share of the highest, which may be a reflection.
_ONSET_SHARE = 0.5


def read_response(path: Path) -> tuple[np.ndarray, float]:
    """A response `(2, taps)` at `RATE`, and the delay in seconds of its direct sound."""
    response = read_pair(path)
    envelope = np.abs(response).max(0)
    onset = int(np.argmax(envelope >= _ONSET_SHARE * envelope.max()))
    return response, direct_delay(response[:, max(onset - _BEFORE, 0) : onset + _AFTER])


def measured_recordings(
    responses: StrPath, speech: Corpus, *, repeats: int = 3, seconds: float = 3, seed: int = 0
) -> Iterator[CleanRecording]:
    """Yield `repeats` recordings for each response below a folder. Each subfolder is a room."""
    rng = np.random.default_rng(seed)
    for path in find_audio(responses):
        response, delay = read_response(path)
        for _ in range(repeats):
            samples, starts = reverberant_excerpt(speech, response, seconds, rng)
            starts = sample_starts(starts, CLIPS_A_RECORDING, rng)
            yield CleanRecording(samples.view, delay, starts, path.parent.name)
