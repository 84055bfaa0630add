"""Random excerpts from indexed audio, at the training rate."""

import logging
import math
import zlib
from typing import NamedTuple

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

# Each loader worker has its own cache, so eight of them take 4 GB.
MAX_CACHED_BYTES = 512 << 20
# Long enough that few excerpts are lost at the edges, and short enough to decode without a stall.
_PIECE_S = 30
_FULL_SCALE = 32767
# The ratio of side to mid. Wide stereo has up to about 1, and an inverted channel far more.
_ANTIPHASE = 3
# A corpus that is 90 % silence fails so many draws in a row once in 40,000 excerpts.
_TRIES = 100


class _Piece(NamedTuple):
    """16-bit samples `(channels, time)` at full scale, and the peak that they had in the file."""

    samples: np.ndarray
    peak: float


class Corpus:
    """Draws excerpts from files, each second about as likely as any other.

    A corpus that fits in `MAX_CACHED_BYTES` is decoded once, piece by piece as it is needed. From
    a larger one, each excerpt is read by seeking to it, and nothing is kept. Stereo stays stereo
    unless `downmix` is set. From an array, each excerpt is a random pair of its live channels.

    Excerpts are at `rate` hertz. With `keep_level` they have the file's own level, and otherwise
    the piece that they come from is at full scale.
    """

    def __init__(
        self,
        manifest: Manifest,
        *,
        downmix: bool = False,
        rate: int = RATE,
        keep_level: bool = False,
    ) -> None:
        self.manifest, self._downmix = manifest, downmix
        self.rate, self.keep_level = rate, keep_level
        self._ends = np.cumsum(manifest.durations)
        channels = np.ones_like(manifest.channels) if downmix else manifest.channels
        self.duration = float(self._ends[-1])
        self.has_mono, self.has_stereo = bool((channels == 1).any()), bool((channels > 1).any())
        self.fingerprint = zlib.crc32(
            manifest.groups.tobytes() + manifest.durations.round(1).tobytes()
        )
        """Changes with the files' groups and lengths, and not with where the folder is."""
        self._is_cached = 2 * rate * (manifest.durations @ channels) <= MAX_CACHED_BYTES
        self._pieces: dict[tuple[int, int], _Piece | None] = {}
        self._reported = np.zeros(len(manifest), bool)

    @classmethod
    def for_testing(cls, root: StrPath) -> "Corpus":
        """The sound below `root` in mono: of a corpus with its own split, only the test part."""
        return cls(index(root, downmix=True).part(test=True), downmix=True)

    def downmixed(self) -> "Corpus":
        """The same files in mono."""
        if not self.has_stereo:
            return self
        return Corpus(self.manifest, downmix=True, rate=self.rate, keep_level=self.keep_level)

    def excerpt(
        self, length: int, rng: np.random.Generator, span: tuple[float, float] | None = None
    ) -> Samples:
        """Return `(1 or 2, length)` samples that are not silent. A short file is led by zeros.

        `span` keeps to the files between those seconds, with all files laid end to end.
        """
        draw = self._from_cache if self._is_cached else self._from_file
        for _ in range(_TRIES):
            row = int(np.searchsorted(self._ends[:-1], rng.uniform(*span or (0, self.duration))))
            if (piece := draw(row, length, rng)) is None:
                continue
            samples = piece.samples
            if len(samples) > 2:
                samples = samples[rng.choice(len(samples), 2, replace=False)]
            if np.count_nonzero(samples[:, length // 3 - length :]):
                excerpt = np.zeros((len(samples), length), np.float32)
                scale = np.float32((piece.peak if self.keep_level else 1) / _FULL_SCALE)
                np.multiply(samples, scale, out=excerpt[:, -samples.shape[1] :])
                return excerpt
        raise TdenetError(f"found only silence or damage in {_TRIES} excerpts of the audio")

    def _from_cache(self, row: int, length: int, rng: np.random.Generator) -> _Piece | None:
        duration = self.manifest.durations[row]
        pieces = math.ceil(duration / _PIECE_S)
        key = row, int(rng.integers(pieces))
        if key not in self._pieces:
            self._pieces[key] = self._read(row, key[1] * duration / pieces, duration / pieces)
        if (piece := self._pieces[key]) is None:
            return None
        start = rng.integers(max(piece.samples.shape[1] - length, 0) + 1)
        return _Piece(piece.samples[:, start : start + length], piece.peak)

    def _from_file(self, row: int, length: int, rng: np.random.Generator) -> _Piece | None:
        seconds = length / self.rate
        start = rng.uniform(0, max(self.manifest.durations[row] - seconds, 0))
        piece = self._read(row, start, seconds)
        return None if piece is None else _Piece(piece.samples[:, :length], piece.peak)

    def _read(self, row: int, start: float, seconds: float) -> _Piece | None:
        """A stretch of a file, or None if it is damaged."""
        try:
            with AudioReader(self.manifest.path(row)) as reader:
                samples = reader.read(int(start * reader.rate), math.ceil(seconds * reader.rate))
        except AudioError as error:
            if not self._reported[row]:
                log.warning("skipped an excerpt of %s", error)
            self._reported[row] = True
            return None
        samples = _live_channels(samples) if len(samples) > 2 else samples
        samples = _mono(samples) if self._downmix else samples
        samples = resample(torch.from_numpy(samples), reader.rate, self.rate).numpy()
        peak = max(float(np.abs(samples).max()), 1e-30)
        return _Piece(np.rint(samples / peak * _FULL_SCALE).astype(np.int16), peak)


def _mono(samples: Samples) -> Samples:
    """The mean of the first two channels, or half their difference if they are in antiphase.

    The mean of more would be a comb filter.
    """
    first, second = samples[0], samples[min(len(samples) - 1, 1)]
    mid, side = (first + second) / 2, (first - second) / 2
    return (side if side.std() > _ANTIPHASE * mid.std() else mid)[None]


def _live_channels(samples: Samples) -> Samples:
    """An array's channels without the silent ones and the copies, which boards often add."""
    distinct = {channel.tobytes(): channel for channel in samples if np.ptp(channel)}
    return np.stack(list(distinct.values())) if distinct else samples[:1]
