"""Random excerpts from indexed audio, at the training rate."""

import logging
import math
import zlib

import numpy as np
import torch

from tdenet.data import RATE
from tdenet.data.manifest import Manifest, index
from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader
from tdenet.io.decoder import Samples
from tdenet.ops.filters import resample

log = logging.getLogger(__name__)

MAX_CACHED_BYTES = 512 << 20
_PIECE_S = 30
_FULL_SCALE = 32767
_TRIES = 100


class Corpus:
    """Draws excerpts from files, each second about as likely as any other.

    A corpus that fits in `MAX_CACHED_BYTES` is decoded once, piece by piece as it is needed. From
    a larger one, each excerpt is read by seeking to it, and nothing is kept. Stereo stays stereo
    unless `downmix` is set; of more channels, the first two are used.
    """

    def __init__(self, manifest: Manifest, *, downmix: bool = False) -> None:
        self._manifest, self._downmix = manifest, downmix
        self._ends = np.cumsum(manifest.durations)
        channels = np.minimum(manifest.channels, 1 if downmix else 2)
        self.duration = float(self._ends[-1])
        self.has_mono, self.has_stereo = bool((channels == 1).any()), bool((channels == 2).any())
        self.fingerprint = zlib.crc32(
            manifest.groups.tobytes() + manifest.durations.round(1).tobytes()
        )
        """Changes with the files' groups and lengths, and not with where the folder is."""
        self._is_cached = 2 * RATE * (manifest.durations @ channels) <= MAX_CACHED_BYTES
        self._pieces: dict[tuple[int, int], np.ndarray | None] = {}
        self._reported = np.zeros(len(manifest), bool)

    @classmethod
    def for_testing(cls, root: StrPath) -> "Corpus":
        """The sound below `root` in mono: of a corpus with its own split, only the test part."""
        return cls(index(root, downmix=True).part(test=True), downmix=True)

    def downmixed(self) -> "Corpus":
        """The same files in mono."""
        return Corpus(self._manifest, downmix=True) if self.has_stereo else self

    def excerpt(
        self, length: int, rng: np.random.Generator, span: tuple[float, float] | None = None
    ) -> Samples:
        """Return `(1 or 2, length)` samples that are not silent. A short file is led by zeros.

        `span` keeps to the files between those seconds, with all files laid end to end.
        """
        for _ in range(_TRIES):
            row = int(np.searchsorted(self._ends[:-1], rng.uniform(*span or (0, self.duration))))
            part = (self._from_cache if self._is_cached else self._from_file)(row, length, rng)
            if part is not None and np.count_nonzero(part[:, length // 3 - length :]):
                excerpt = np.zeros((len(part), length), np.float32)
                np.multiply(part, np.float32(1 / _FULL_SCALE), out=excerpt[:, -part.shape[1] :])
                return excerpt
        raise TdenetError(f"found only silence or damage in {_TRIES} excerpts of the audio")

    def _from_cache(self, row: int, length: int, rng: np.random.Generator) -> np.ndarray | None:
        duration = self._manifest.durations[row]
        pieces = math.ceil(duration / _PIECE_S)
        key = row, int(rng.integers(pieces))
        if key not in self._pieces:
            self._pieces[key] = self._read(row, key[1] * duration / pieces, duration / pieces)
        if (piece := self._pieces[key]) is None:
            return None
        start = rng.integers(max(piece.shape[1] - length, 0) + 1)
        return piece[:, start : start + length]

    def _from_file(self, row: int, length: int, rng: np.random.Generator) -> np.ndarray | None:
        start = rng.uniform(0, max(self._manifest.durations[row] - length / RATE, 0))
        part = self._read(row, start, length / RATE)
        return None if part is None else part[:, :length]

    def _read(self, row: int, start: float, seconds: float) -> np.ndarray | None:
        """16-bit samples at full scale, or None if that stretch of the file is damaged."""
        try:
            with AudioReader(self._manifest.path(row)) as reader:
                samples = reader.read(int(start * reader.rate), math.ceil(seconds * reader.rate))
        except AudioError as error:
            if not self._reported[row]:
                log.warning("skipped an excerpt of %s", error)
            self._reported[row] = True
            return None
        samples = samples[:2].mean(0, keepdims=True) if self._downmix else samples[:2]
        samples = resample(torch.from_numpy(samples), reader.rate, RATE).numpy()
        return np.rint(samples / max(np.abs(samples).max(), 1e-30) * _FULL_SCALE).astype(np.int16)
