"""Noise-free recordings with a known delay, and the test clips cut from them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.errors import AudioError, TdenetError
from tdenet.io.audio import read_audio
from tdenet.io.decoder import Samples
from tdenet.io.progress import track
from tdenet.ops.filters import resample

PAPER_LENGTH = 1152
"""The paper's window of 1,024 samples, and its 128 votes."""
FRAME_HOP, FRAME_SKIP = RATE // 10, 200
"""A clip may start at sample `FRAME_SKIP + n * FRAME_HOP`, as in the published TDE-Simulation."""

# The authors' windows of 0.48, 0.96 and 2.55 s, and the nodes that they score each with.
_PUBLISHED_NODES = {7680: 128, 15_360: 512, 40_800: 512}
CLIPS_A_RECORDING = 10
"""Clips of one recording are alike, so more of them would add time and little certainty."""
STORED_PEAK = 0.9
"""A recording's peak, which leaves a little room under full scale."""
# A clip needs this share of its excerpt's RMS. Lower would score methods on pauses, which have no
# delay to find.
_ACTIVE_LEVEL = 0.5
# Clips are scored in batches of about this many samples: enough to be quick, in little memory.
_BATCH_SAMPLES = 1 << 18


@dataclass(frozen=True)
class CleanRecording:
    """`load` gives `(2, time)` at `RATE`; the source sounds at each of `starts`."""

    load: Callable[[], Samples]
    delay: float
    starts: Sequence[int]
    room: str
    is_published: bool = False
    """Whether it is from the authors' own set, which is scored by their clip lengths."""


@dataclass(frozen=True)
class Condition:
    """How clips are cut and corrupted. Levels are RMS over both channels.

    The distractor's is relative to the clip, and the noise's to the two together.
    """

    length: int = PAPER_LENGTH
    snr_db: float = 10.0
    distractor: float = 0.0
    """The RMS of a clip from another recording in the same room."""

    def __post_init__(self) -> None:
        if not 256 <= self.length <= 60 * RATE:
            raise TdenetError(f"a clip has 256 to {60 * RATE} samples, not {self.length}")
        if not self.snr_db >= -100:
            raise TdenetError(f"the SNR must be at least -100 dB, not {self.snr_db}")
        if not 0 <= self.distractor <= 10:
            raise TdenetError(f"the distractor level must be 0 to 10, not {self.distractor}")


class Clips(NamedTuple):
    """`audio` `(clips, 2, time)`, with each clip's true delay and the number of its recording."""

    audio: Tensor
    delays: np.ndarray
    recordings: np.ndarray


def published_length(length: int) -> int:
    """The samples that the authors cut for a window of theirs: the window + the nodes − 1.

    Any other length is taken as it is.
    """
    return length + _PUBLISHED_NODES.get(length, 1) - 1


def read_pair(path: Path) -> Samples:
    """A two-channel file as `(2, time)` at `RATE`."""
    samples, rate = read_audio(path)
    if len(samples) != 2:
        raise AudioError(f"needs 2 channels, and has {len(samples)}", path)
    return resample(torch.from_numpy(samples), rate, RATE).numpy()


def reverberant_excerpt(
    corpus: Corpus, response: np.ndarray, seconds: float, rng: np.random.Generator
) -> tuple[Samples, list[int]]:
    """Play an excerpt through `response` `(2, taps)`; return it and the starts of active clips.

    A clip is active if the dry sound in its first `PAPER_LENGTH` samples has at least half of the
    excerpt's RMS.
    """
    dry = corpus.excerpt(int(seconds * RATE), rng)
    wet = fftconvolve(dry, response, axes=1)[:, : dry.shape[1]]
    direct_path = int(np.abs(response).sum(0).argmax())
    heard = np.pad(dry[0], (direct_path, 0))
    floor = _ACTIVE_LEVEL * _rms(dry)
    starts = range(FRAME_SKIP, dry.shape[1] - PAPER_LENGTH, FRAME_HOP)
    active = [start for start in starts if _rms(heard[start : start + PAPER_LENGTH]) >= floor]
    return (STORED_PEAK * wet / np.abs(wet).max()).astype(np.float32), active


def cut_clips(
    recordings: Sequence[CleanRecording], condition: Condition, seed: int = 0
) -> Iterator[Clips]:
    """Yield, in batches, a clip for each start that leaves room for one."""
    rng = np.random.default_rng(seed)
    rooms = defaultdict(list)
    for recording in recordings:
        rooms[recording.room].append(recording)
    batch: list[tuple[np.ndarray, float, int]] = []
    for number, recording in enumerate(track(recordings, "Evaluating")):
        for clip in _clips_of(recording, condition.length):
            if condition.distractor:
                other = _distractor(recording, rooms[recording.room], condition.length, rng)
                clip = clip + other * (condition.distractor * _rms(clip) / _rms(other))
            noise = rng.standard_normal(clip.shape, np.float32) * 10 ** (-condition.snr_db / 20)
            batch.append((clip + _rms(clip) * noise, recording.delay, number))
        is_full = len(batch) * condition.length >= _BATCH_SAMPLES
        if batch and (is_full or number == len(recordings) - 1):
            audio, delays, numbers = map(np.array, zip(*batch, strict=True))
            yield Clips(torch.from_numpy(audio), delays, numbers)
            batch = []


def _clips_of(recording: CleanRecording, length: int) -> list[Samples]:
    samples = recording.load()
    clips = (samples[:, start : start + length] for start in recording.starts)
    return [clip for clip in clips if clip.shape[1] == length and clip.any()]


def _distractor(
    recording: CleanRecording, room: list[CleanRecording], length: int, rng: np.random.Generator
) -> Samples:
    for other in rng.permutation(len(room)):
        if room[other] is not recording and (clips := _clips_of(room[other], length)):
            return clips[rng.integers(len(clips))]
    raise TdenetError(f"a distractor needs a second recording in the room {recording.room}")


def sample_starts(starts: list[int], count: int, rng: np.random.Generator) -> list[int]:
    """Keep at most `count` of `starts`, at random."""
    return sorted(int(start) for start in rng.permutation(starts)[:count])


def _rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(samples))))
