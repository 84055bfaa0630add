"""The pitch of each source that the tracker follows."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer
from tdenet.harmonics.beams import STEP, separate
from tdenet.harmonics.pitch import harmonic_amplitudes, pitch_contours
from tdenet.harmonics.tracks import HarmonicSource, harmonic_sources
from tdenet.ops.angles import unit_vectors
from tdenet.pipeline.frames import Framer, Resampler
from tdenet.pipeline.statistics import is_heard
from tdenet.tasks.tracks.results import TrackFrame
from tdenet.tasks.tracks.stream import TrackStream

# The filters are fitted anew for each stretch of this many frames, about 3 s with the context on
# both sides. Longer fits a still talker better, and a walking one worse.
_STRETCH_FRAMES, _CONTEXT_FRAMES = 112, 16
# A stretch waits for this much more sound. So the tracker has passed it, and the last is no stub.
_LOOKAHEAD_S = 1.0
# A source may sound this long before the tracker lists it, and this long after. The tracker uses
# only the past, so it is late for a first word, and it is slow to let go.
_EARLY_S, _LATE_S = 0.3, 0.1
_MAX_MICROPHONES = 8  # The filters' cost grows with their square, and more need longer stretches.
_TOP_HZ = 2000.0  # As for `Vss`. Twice the band costs twice the time, and recalls hardly more.


class VoiceFollower:
    """Steers a beam along each track of `tracker`, and follows the pitch in it.

    It takes audio at `rate` in constant memory. `localizer` gives the array and the range of f0.
    """

    def __init__(self, tracker: TrackStream, localizer: PitchLocalizer, rate: float) -> None:
        self._tracker, self._array, self._f0_range = tracker, localizer.array, localizer.f0_range
        self._top_hz = min(max(_TOP_HZ, 2 * self._f0_range[1]), 0.45 * RATE)
        self._listed: list[TrackFrame] = []
        self._resampler = Resampler(rate, RATE)
        length = FRAME + (_STRETCH_FRAMES + 2 * _CONTEXT_FRAMES - 1) * HOP
        self._stretches = Framer(length, _STRETCH_FRAMES * HOP, round(_LOOKAHEAD_S * RATE))
        self._frames: list[list[HarmonicSource]] = []

    def push(self, block: Tensor) -> None:
        """Take the next `(microphones, time)`."""
        self._listed += self._tracker.push(block)
        self._cut(self._resampler.push(block))

    def finish(self) -> list[list[HarmonicSource]]:
        """The sources of every frame, under the tracker's numbers. An unvoiced one has a NaN f0."""
        if self._listed:  # The tracker refuses audio that is too short for its first frame.
            self._listed += self._tracker.finish().frames
        self._cut(self._resampler.rest())
        self._add(self._stretches.rest())
        return self._frames

    def _cut(self, block: Tensor) -> None:
        for stretch in self._stretches.push(block):
            self._add(stretch, context_after=_CONTEXT_FRAMES)

    def _add(self, stretch: Tensor, context_after: int = 0) -> None:
        context_before = _CONTEXT_FRAMES if self._frames else 0
        start = (len(self._frames) - context_before) * HOP / RATE
        self._listed = [frame for frame in self._listed if frame.time > start - _LATE_S]
        frames = self._analyse(stretch, start)
        self._frames += frames[context_before : len(frames) - context_after]

    def _analyse(self, audio: Tensor, start: float) -> list[list[HarmonicSource]]:
        """The frames of `(microphones, time)` at 8 kHz, which begins at `start` seconds."""
        length, device = audio.shape[-1], audio.device
        frame_times = start + (np.arange(0, length - FRAME + 1, HOP) + FRAME / 2) / RATE
        spectrum_times = start + np.arange(0, length + 1, STEP) / RATE
        paths = _paths(f for f in self._listed if f.time < spectrum_times[-1] + _EARLY_S)
        microphones = _spread_out(self._array.offsets, is_heard(audio))
        if not paths or len(microphones) < 2:
            return [[] for _ in frame_times]

        vectors, is_present = _along(paths.values(), spectrum_times, device)
        leads = self._array.offsets[microphones] @ vectors.mT / self._array.speed
        beams = separate(audio[microphones], leads, is_present, self._top_hz)
        vectors, is_present = _along(paths.values(), frame_times, device)
        f0 = pitch_contours(beams.dry, is_present, self._f0_range)
        amplitudes = harmonic_amplitudes(beams.as_heard, f0, self._top_hz)
        f0, vectors, amplitudes, is_present = (
            part.cpu().transpose(0, 1) for part in (f0, vectors, amplitudes, is_present)
        )
        frames, resolves = [], self._array.resolves
        for row in range(len(frame_times)):
            sources = harmonic_sources(paths, f0[row], vectors[row], amplitudes[row], resolves)
            frames.append(list(itertools.compress(sources, is_present[row].tolist())))
        return frames


def _paths(frames: Iterable[TrackFrame]) -> dict[int, np.ndarray]:
    """For each track, rows of time, azimuth and elevation. An angle that cannot be told is 0."""
    rows = defaultdict(list)
    for frame in frames:
        for source in frame.sources:
            angles = source.azimuth_deg or 0.0, source.elevation_deg or 0.0
            rows[source.track].append((frame.time, *angles))
    return {track: np.array(path) for track, path in rows.items()}


def _along(
    paths: Iterable[np.ndarray], times: np.ndarray, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The directions `(tracks, times, 3)`, and whether each source may sound then."""
    angles, is_present = [], []
    for path in paths:
        listed, *curves = path.T
        angles.append([np.interp(times, listed, np.unwrap(curve, period=360)) for curve in curves])
        ahead = listed - times[:, None]
        is_present.append(((ahead > -_LATE_S) & (ahead < _EARLY_S)).any(-1))
    azimuths, elevations = torch.tensor(np.array(angles), dtype=torch.float32).unbind(1)
    vectors = unit_vectors(azimuths, elevations)
    return vectors.to(device), torch.tensor(np.array(is_present), device=device)


def _spread_out(offsets: Tensor, is_usable: Tensor) -> list[int]:
    """The numbers of the usable microphones, or of those that lie farthest from each other."""
    distances, chosen = offsets.norm(dim=-1).where(is_usable, -math.inf), []
    for _ in range(min(int(is_usable.sum()), _MAX_MICROPHONES)):
        chosen.append(int(distances.argmax()))
        distances = distances.minimum((offsets - offsets[chosen[-1]]).norm(dim=-1))
        distances[chosen[-1]] = -math.inf
    return sorted(chosen)
