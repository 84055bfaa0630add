"""Candidate offsets, to about 20 ms, from chunks of one recording's onsets sought in another's."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tdenet.ops.curves import moving_max, moving_sum
from tdenet.tasks.sync.audio import StoredAudio
from tdenet.tasks.sync.features import HOP, RATE

MAX_DRIFT = 2.2e-3
"""A tenth beyond 2,000 ppm, which is twice what video's 1000/1001 pull-down causes."""

# A longer chunk finds fainter sound. Over this one, the largest drift adds up to half a frame.
_CHUNK_FRAMES = 256
CHUNK_S = _CHUNK_FRAMES * HOP / RATE
_FFT_FRAMES = 4 * _CHUNK_FRAMES  # Three quarters of each transform are lags that do not wrap.
_BATCH_CHUNKS = 128  # Their spectra take 25 MB.
# Candidates for each chunk. Music that repeats needs several, and each may cost a verification.
_CANDIDATES = 8
_PEAK_FRAMES = 6  # Closer peaks are one candidate, since tracking looks that far to each side.
_NEIGHBOUR_CHUNKS = 4  # To each side. Their candidates at the same offset support a chunk's own.
_SAME_OFFSET_S = 2.5 * HOP / RATE
# No stretch counts as having fainter onsets than this a frame, or silence would match anything.
_MIN_FRAME_ENERGY = 0.05


class Candidate(NamedTuple):
    """The chunk that starts at second `time` may be in the reference `offset` seconds later."""

    support: float
    """The correlation of its onsets, plus those of its neighbours at the same offset."""
    time: float
    offset: float
    share: float
    """Its support over that of the chunk's best candidate."""


def chunk_times(audio: StoredAudio) -> np.ndarray:
    """The starts in seconds of chunks that overlap by half, of which the last ends with `audio`."""
    last = max(len(audio.onsets) - _CHUNK_FRAMES, 0)
    return np.append(np.arange(0, last, _CHUNK_FRAMES // 2), last) * HOP / RATE


def find_candidates(own: StoredAudio, reference: StoredAudio, times: np.ndarray) -> list[Candidate]:
    """Those of the chunks of `own` that start at `times`, the best supported first."""
    candidates = []
    for first in range(0, len(times), _BATCH_CHUNKS):
        batch = times[first : first + _BATCH_CHUNKS]
        starts = np.rint(batch * RATE / HOP).astype(int).tolist()
        chunks = torch.stack([own.onsets.read(start, _CHUNK_FRAMES) for start in starts])
        correlations, frames = _best_matches(chunks, reference)
        offsets = frames.numpy() * HOP / RATE - batch[:, None]
        supports = _supports(correlations.numpy(), offsets, batch)
        candidates += [
            Candidate(float(support), float(time), float(offset), float(support / row.max()))
            for time, row, row_offsets in zip(batch, supports, offsets, strict=True)
            for support, offset in zip(row, row_offsets, strict=True)
            if support > 0
        ]
    return sorted(candidates, reverse=True)


def _best_matches(chunks: Tensor, reference: StoredAudio) -> tuple[Tensor, Tensor]:
    """The highest normalised correlations `(chunks, candidates)`, and the frames of their starts.

    The reference is taken block by block (overlap-save), and a chunk may reach past its ends.
    """
    floor = _MIN_FRAME_ENERGY * _CHUNK_FRAMES
    chunks = chunks * (chunks.square().sum((1, 2), keepdim=True) + floor).rsqrt()
    spectra = torch.fft.rfft(chunks, _FFT_FRAMES, dim=1).conj().permute(1, 2, 0).contiguous()
    lags = _FFT_FRAMES - _CHUNK_FRAMES
    best = torch.zeros(len(chunks), _CANDIDATES)
    frames = torch.zeros_like(best, dtype=torch.long)
    for start in range(-_CHUNK_FRAMES, len(reference.onsets), lags):
        block = reference.onsets.read(start, _FFT_FRAMES)
        products = torch.fft.rfft(block, dim=0).contiguous()[:, None] @ spectra
        energies = moving_sum(block.square().sum(-1), _CHUNK_FRAMES // 2)[_CHUNK_FRAMES // 2 :]
        curves = torch.fft.irfft(products[:, 0].T)[:, :lags] * (energies[:lags] + floor).rsqrt()
        peaks = curves * (curves >= moving_max(curves, _PEAK_FRAMES))
        heights, places = peaks.topk(_CANDIDATES)
        best, order = torch.cat([best, heights], dim=-1).topk(_CANDIDATES)
        frames = torch.cat([frames, start + places], dim=-1).gather(-1, order)
    return best, frames


def _supports(correlations: np.ndarray, offsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Add to each of `(chunks, candidates)` the correlations of near chunks at its offset."""
    supports = correlations.copy()
    for gap in range(1, min(_NEIGHBOUR_CHUNKS + 1, len(times))):
        tolerance = _SAME_OFFSET_S + MAX_DRIFT * (times[gap:] - times[:-gap])
        agree = np.abs(offsets[gap:, :, None] - offsets[:-gap, None]) < tolerance[:, None, None]
        supports[gap:] += (agree * correlations[:-gap, None]).max(2)
        supports[:-gap] += (agree * correlations[gap:, :, None]).max(1)
    return supports * (correlations > 0)
