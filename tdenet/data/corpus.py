"""Random excerpts from folders of audio, at the training rate."""

import logging
import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tdenet.data import RATE
from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader, find_audio
from tdenet.io.decoder import Samples
from tdenet.ops.filters import resample

log = logging.getLogger(__name__)

_MIN_DURATION_S = 0.25
_PIECE_S = 30  # Files are decoded and cached in pieces, so a long one costs no more than a short.
_CACHE_BYTES = 768 << 20
_TRIES = 50


@dataclass(frozen=True)
class Recording:
    """A usable file. Its `group` is the top folder that holds it, which is usually the speaker."""

    path: Path
    group: str
    duration: float
    channels: int


def index(roots: Iterable[StrPath]) -> list[Recording]:
    """List the recordings below `roots`, skipping broken and very short files with a warning."""
    recordings, faults = [], []
    for root in map(Path, roots):
        for path in find_audio(root):
            try:
                with AudioReader(path) as reader:
                    duration = reader.duration or reader.read().shape[1] / reader.rate
                if duration < _MIN_DURATION_S:
                    raise AudioError(f"{path}: is shorter than {_MIN_DURATION_S} s")
            except AudioError as error:
                faults.append(error)
                continue
            group = path.name if path == root else path.relative_to(root).parts[0]
            recordings.append(Recording(path, group, duration, reader.channels))
    if faults and not recordings:
        raise TdenetError(f"none of the {len(faults)} files is usable; the first: {faults[0]}")
    if faults:
        log.warning("skipped %d unusable files; the first: %s", len(faults), faults[0])
    return recordings


def split(recordings: Sequence[Recording], share: float) -> tuple[list[Recording], list[Recording]]:
    """Hold out about `share` of the groups, or of the files if there are too few groups.

    The split depends on names alone. A lone file serves both sides.
    """
    by_group = len({recording.group for recording in recordings}) * share >= 1
    keys = [r.group if by_group else f"{r.group}/{r.path.name}" for r in recordings]
    ranked = sorted(set(keys), key=lambda key: zlib.crc32(key.encode(errors="replace")))
    held = set(ranked[: max(round(len(ranked) * share), 1)])
    validation = [r for r, key in zip(recordings, keys, strict=True) if key in held]
    training = [r for r, key in zip(recordings, keys, strict=True) if key not in held]
    return training or validation, validation


class Corpus:
    """Draws excerpts from recordings, each second about as likely as any other.

    Stereo stays stereo unless `downmix` is set or both channels are the same; of more channels,
    the first two are used.
    """

    def __init__(self, recordings: Sequence[Recording], *, downmix: bool = False) -> None:
        self._recordings = recordings
        self._downmix = downmix
        self._ends = np.cumsum([recording.duration for recording in recordings])
        self.duration = float(self._ends[-1])
        self.has_mono = downmix or any(recording.channels == 1 for recording in recordings)
        self.has_stereo = not downmix and any(recording.channels > 1 for recording in recordings)
        self._cache: dict[tuple[int, int], np.ndarray | None] = {}
        self._cached_bytes = 0

    def excerpt(self, length: int, rng: np.random.Generator) -> Samples:
        """Return `(1 or 2, length)` samples that are not silent. A short file is led by zeros."""
        for _ in range(_TRIES):
            number = int(np.searchsorted(self._ends, rng.random() * self.duration))
            pieces = math.ceil(self._recordings[number].duration / _PIECE_S)
            piece = self._piece(number, int(rng.integers(pieces)), pieces)
            if piece is None:
                continue
            start = rng.integers(max(piece.shape[1] - length, 0) + 1)
            part = piece[:, start : start + length]
            if np.count_nonzero(part[:, length // 3 - length :]):
                excerpt = np.zeros((len(part), length), np.float32)
                np.multiply(part, np.float32(1 / 32767), out=excerpt[:, -part.shape[1] :])
                return excerpt
        raise TdenetError(f"found only silence or damage in {_TRIES} excerpts of the audio")

    def _piece(self, number: int, piece: int, pieces: int) -> np.ndarray | None:
        if (number, piece) in self._cache:
            return self._cache[number, piece]
        samples = self._decode(self._recordings[number], piece, pieces)
        if samples is None or self._cached_bytes < _CACHE_BYTES:
            self._cache[number, piece] = samples
            self._cached_bytes += 0 if samples is None else samples.nbytes
        return samples

    def _decode(self, recording: Recording, piece: int, pieces: int) -> np.ndarray | None:
        """One piece at full scale as 16-bit samples, or None if it is damaged."""
        try:
            with AudioReader(recording.path) as reader:
                length = math.ceil(recording.duration * reader.rate / pieces)
                samples = reader.read(piece * length, length)[:2]
        except AudioError as error:
            log.warning("skipped: %s", error)
            return None
        if self._downmix or np.array_equal(samples[0], samples[-1]):
            samples = samples.mean(0, keepdims=True)
        samples = resample(torch.from_numpy(samples), reader.rate, RATE).numpy()
        return np.rint(samples / max(np.abs(samples).max(), 1e-30) * 32767).astype(np.int16)
