"""The fingerprint of a query, and how well a stretch of a track fits it."""

import functools
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor
from torch.nn import functional as F

from tdenet.errors import TdenetError
from tdenet.fingerprint.changes import Change
from tdenet.fingerprint.hashes import changed_hashes, query_hashes
from tdenet.fingerprint.peaks import (
    BINS,
    FRAME_S,
    LOWEST_BIN,
    PHASES,
    FrontEnd,
    local_mean,
    log_spectrum,
)
from tdenet.ops.curves import moving_max
from tdenet.ops.landmarks import local_maxima

MAX_SECONDS = 12
"""The longest window of a scan, with a second to spare. It bounds what a server unpacks."""
SLACK = 3
"""A candidate is tried this many half frames to each side."""

_FORMAT_VERSION, _HEADER = 1, struct.Struct("<4sBB")
_FLOOR, _STEPS = 0.6, 32  # Salience is stored from this many nepers up, in steps of their parts.
_PEAK_FLOOR = 1.1  # In nepers. A lower floor hashes more of the noise, which costs look-ups.
# Salience counts up to this many nepers, so that no few peaks decide, and against its mean within
# these radii of frames and bins.
_CAP, _STEADY_FRAMES, _NEAR_BINS = 1.3, 8, 12
_STRETCH_PEAKS = 100  # About a second of them.
# A score's variance also holds this share of the gains' own squares, by peak and by bursts of this
# many half frames, and that of this many more peaks. Larger values lower true scores as well.
_OWN_SHARE, _BURST_HALF_FRAMES, _PRIOR_PEAKS = 0.3, 8, 30
# A summit is within this many nepers of the highest point around it. That allows for frames that
# are up to a quarter of a hop off the track's; more makes summits common.
_SUMMIT_DEPTH = 0.17
# In a copy, this share of a track's peaks is on a summit for a reason, and the rest by chance. More
# refuses unknown music more firmly, and copies that a codec has touched as well.
_COPY_SHARE = 0.6
_CHANCE_RANGE = 0.05, 0.9  # So that no one peak can decide.


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """How far each bin of each half frame stands above its surroundings, as bytes."""

    salience: np.ndarray
    front_end: FrontEnd

    @classmethod
    def of(cls, wave: Tensor, front_end: FrontEnd) -> "Fingerprint":
        """From mono `(time,)` at 16 kHz."""
        salience, _ = log_spectrum(wave.cpu(), front_end, PHASES)
        salience[:, :LOWEST_BIN] = 0
        return cls((_STEPS * (salience - _FLOOR)).round().clamp(0, 255).byte().numpy(), front_end)

    def to_bytes(self) -> bytes:
        header = _HEADER.pack(b"tdfp", _FORMAT_VERSION, get_args(FrontEnd).index(self.front_end))
        return header + zlib.compress(self.salience.tobytes())

    @classmethod
    def from_bytes(cls, content: bytes) -> "Fingerprint":
        max_bytes = round(MAX_SECONDS / FRAME_S * PHASES) * BINS
        unpacker = zlib.decompressobj()
        try:
            magic, version, front_end = _HEADER.unpack_from(content)
            unpacked = unpacker.decompress(content[_HEADER.size :], max_bytes)
            salience = np.frombuffer(bytearray(unpacked), np.uint8)
            if (magic, version, unpacker.eof) == (b"tdfp", _FORMAT_VERSION, True) and len(salience):
                return cls(salience.reshape(-1, BINS), get_args(FrontEnd)[front_end])
        except (struct.error, zlib.error, ValueError, IndexError):
            pass
        raise TdenetError(
            f"is not a fingerprint of version {_FORMAT_VERSION} and at most {MAX_SECONDS} s"
        )

    def hashes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `query_hashes` gives them."""
        levels = F.pad(self._levels, (0, 0, 0, len(self.salience) % PHASES))
        phases = levels.unflatten(0, (-1, PHASES)).transpose(0, 1)
        return query_hashes(local_maxima(phases, floor=_PEAK_FLOOR - _FLOOR))

    def changed_hashes(
        self, changes: Sequence[Change], count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `changed_hashes` gives them."""
        return changed_hashes(self._levels, _PEAK_FLOOR - _FLOOR, self.front_end, changes, count)

    @property
    def _levels(self) -> Tensor:
        return torch.from_numpy(self.salience) / _STEPS

    @functools.cached_property
    def _evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """What a peak at each place is worth, with zero mean; and its variance in each bin."""
        values = self._levels.clamp(max=_CAP)
        # Two pieces in one key share their bins, and two in one tempo their onsets.
        values = values - local_mean(values, PHASES * _STEADY_FRAMES, 0)
        values = values - local_mean(values, _NEAR_BINS, 1)
        squares = values.square().mean(0, keepdim=True)
        variances = local_mean(squares, _NEAR_BINS // 2, 1)[0].clamp(min=0)
        return _padded(values), variances.numpy()

    def score(self, times: np.ndarray, bins: np.ndarray) -> float:
        """Deviations above chance of a track's peaks, at `times` in half frames from the start."""
        values, variances = self._evidence
        times, bins, shifted = _at_each_shift(values, times, bins)
        gains = shifted[shifted.sum(1).argmax()]
        # With the gains' own size in it, a few lucky peaks or bursts cannot make a high score.
        bursts = np.bincount(times // _BURST_HALF_FRAMES + 1, gains)
        own = np.square(gains).sum() + np.square(bursts).sum()
        variance = variances[bins].sum() + _OWN_SHARE * own + _PRIOR_PEAKS * variances.mean()
        return float(gains.sum()) / math.sqrt(variance + 1e-3)

    @functools.cached_property
    def _copy_nats(self) -> np.ndarray:
        """What a peak at each place adds to `copy_evidence`."""
        levels = self._levels
        highest = moving_max(moving_max(levels, 1), PHASES, dim=0)
        summits = ((levels > 0) & (levels + _SUMMIT_DEPTH >= highest)).float()
        # A held note is full of summits along its bin, and a drum along its frame.
        in_bin = local_mean(summits, PHASES * _STEADY_FRAMES, 0)
        in_frame = local_mean(summits, _NEAR_BINS, 1)
        in_both = in_bin * in_frame / (local_mean(in_bin, _NEAR_BINS, 1) + 1e-3)
        chance = in_both.maximum(in_bin).maximum(in_frame).clamp(*_CHANCE_RANGE)
        return _padded((1 - _COPY_SHARE + _COPY_SHARE * summits / chance).log())

    def copy_evidence(self, times: np.ndarray, bins: np.ndarray) -> float:
        """The log-likelihood ratio that this is a clean copy of a track with these peaks.

        The peaks of a copy lie right on the query's summits, where `score` only asks for salience.
        """
        *_, shifted = _at_each_shift(self._copy_nats, times, bins)
        return float(shifted.sum(1).max())

    @functools.cached_property
    def _relief(self) -> np.ndarray:
        """The salience with zero mean and no cap, so that a loud peak keeps its tip."""
        return _padded(self._levels - local_mean(self._levels, _NEAR_BINS, 1))

    def heights(self, times: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The salience under `(..., peaks)` at each `shift`, from `-SLACK` up: `(shifts, ...)`.

        `bins` may be fractions. It tells a close fit from an exact one, where `score` levels off.
        """
        inside = (times >= -SLACK) & (times < len(self.salience) + SLACK) & (bins < BINS - 1)
        places = np.where(inside, (times + 2 * SLACK) * BINS + bins.astype(int), SLACK * BINS)
        upper = inside * (bins % 1)
        lower = inside - upper
        shifted = (places - BINS * shift for shift in range(-SLACK, SLACK + 1))
        relief = self._relief
        return np.array(
            [(lower * relief.take(at) + upper * relief.take(at + 1)).sum(-1) for at in shifted]
        )

    def shift(self, times: np.ndarray, bins: np.ndarray) -> int:
        """By how many half frames later in the track the query starts than `times` have it."""
        *_, shifted = _at_each_shift(_padded(self._levels), times, bins)
        return int(shifted.sum(1).argmax()) - SLACK

    def extent(self, times: np.ndarray, bins: np.ndarray) -> tuple[int, int]:
        """The half frames between which a track with these peaks is heard best."""
        inside = (times >= 0) & (times < len(self.salience))
        times, gains = times[inside], self._evidence[0][times[inside] + 2 * SLACK, bins[inside]]
        if not len(times):
            return 0, 0
        # The run of peaks with the largest sum, when each costs a third of the best mean gain.
        best = uniform_filter1d(gains, _STRETCH_PEAKS).max()
        totals = np.cumsum(np.concatenate([[0], gains - best / 3]))
        last = max(int((totals - np.minimum.accumulate(totals)).argmax()), 1)
        return int(times[totals[:last].argmin()]), int(times[last - 1])


def _padded(values: Tensor) -> np.ndarray:
    return F.pad(values, (0, 0, 2 * SLACK, 2 * SLACK)).numpy()


def _at_each_shift(
    padded: np.ndarray, times: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks that are within reach, and the `(shifts, peaks)` values under them."""
    inside = (times >= -SLACK) & (times < len(padded) - 3 * SLACK)
    times, bins = times[inside], bins[inside]
    places = (times + 2 * SLACK) * BINS + bins
    return times, bins, padded.take(places - BINS * np.arange(-SLACK, SLACK + 1)[:, None])
