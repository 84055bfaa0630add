"""The one call from a recording to the tracks of its harmonic sources."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.errors import TdenetError
from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer, Sources
from tdenet.harmonics.baselines import Nls, Popi
from tdenet.harmonics.tracks import (
    MIN_TRACK_FRAMES,
    HarmonicFrame,
    HarmonicSource,
    HarmonicsResult,
    TrackLinker,
)
from tdenet.harmonics.vss import Vss
from tdenet.io.geometry import Mics, read_geometry
from tdenet.ops.angles import angles_deg
from tdenet.pipeline.checks import ChannelChecker
from tdenet.pipeline.frames import Framer, piece_framer, resample_blocks
from tdenet.pipeline.recording import Audio, files_of, open_recording
from tdenet.pipeline.statistics import is_heard
from tdenet.scores import Search
from tdenet.settings import unknown

METHODS: dict[str, Callable[..., PitchLocalizer]] = {
    "vss": Vss,
    "popi": Popi,
    "nls": Nls,
    "anls": functools.partial(Nls, approximate=True),
}
# How many frames are analysed at once, and how many times the pairs. More frames share the cost of
# the filters' margins, and fewer keep the joint parameter space small.
_MAX_FRAMES, _MAX_PAIR_FRAMES = 48, 1500


@torch.no_grad()
def track_harmonics(
    audio: Audio,
    rate: float | None = None,
    *,
    mics: Mics,
    method: str = "vss",
    sources: int | None = None,
    f0_range: tuple[float, float] = (75.0, 1000.0),
    elevation_deg: float | None = None,
    channels: Sequence[int] | None = None,
    temperature_c: float = ROOM_TEMPERATURE_C,
    speed: float | None = None,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    device: torch.device | str | None = None,
) -> HarmonicsResult:
    """Find the f0 and the direction of harmonic sources in each frame, and link them into tracks.

    `method` is `vss`, `popi`, `nls` or `anls`; `f0_range` is in hertz. The other arguments are
    those of `estimate_direction`. A track of under three frames is clutter, and is left out.
    """
    if method not in METHODS:
        raise TdenetError(unknown("method", method, METHODS))
    geometry = read_geometry(mics, files_of(audio))
    localizer = _localizer(
        method,
        tuple(map(tuple, geometry.positions)),
        device or (audio.device if isinstance(audio, Tensor) else "cpu"),
        sources=sources,
        f0_range=tuple(f0_range),
        elevation_deg=elevation_deg,
        speed=speed_of_sound(temperature_c, speed),
    )
    linker, frames = TrackLinker(), list[HarmonicFrame]()
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        recording = recording.pick_microphones(geometry, channels)
        search = Search(recording.rate, localizer.array.max_delay)
        checker = ChannelChecker(search)
        pieces = piece_framer(search, recording.channels).cut(recording.blocks)
        checked = _checked(pieces, checker, localizer.array.offsets.device)
        for found in _analyse(localizer, resample_blocks(checked, recording.rate, RATE)):
            for row in range(found.f0.shape[1]):
                number = len(frames)
                time = recording.start + (number * HOP + FRAME / 2) / RATE
                in_frame = Sources(*(part[0, row] for part in found))
                linked = _link(in_frame, number, linker, localizer.array.resolves)
                frames.append(HarmonicFrame(time, linked))
    if not frames:
        raise recording.error("is too short: a frame needs 32 ms")
    warnings = *localizer.array.ambiguities, *checker.status.warnings(recording.channel_numbers)
    return HarmonicsResult(_without_short_tracks(frames, linker.lengths), warnings)


@functools.lru_cache(maxsize=1)
def _localizer(
    method: str,
    positions: tuple[tuple[float, ...], ...],
    device: torch.device | str,
    **options: Any,
) -> PitchLocalizer:
    """The last one is kept, so that its grid and its tables are built once for many files."""
    return METHODS[method](np.array(positions), **options).to(device)


def _checked(
    pieces: Iterable[Tensor], checker: ChannelChecker, device: torch.device
) -> Iterator[Tensor]:
    """With the polarity put right, and without the constant offset that the first piece shows."""
    offset = None
    for piece in pieces:
        piece = piece.to(device)
        if offset is None:
            offset = piece.mean(-1, keepdim=True)
        checked = checker.check((piece - offset)[None])
        # One channel on its own has a pitch, but any direction would fit it.
        yield checked.audio[0] * is_heard(checked.audio[0])[:, None] * any(checked.levels)


def _analyse(localizer: PitchLocalizer, blocks: Iterable[Tensor]) -> Iterator[Sources]:
    """The sources `(1, frames, ...)`, on the CPU, in each stretch of `blocks` at 8 kHz."""
    count = min(max(_MAX_PAIR_FRAMES // len(localizer.array.pairs), 1), _MAX_FRAMES)
    one_frame = FRAME + 2 * localizer.margin
    framer = Framer(one_frame + (count - 1) * HOP, count * HOP)
    microphones = localizer.array.offsets
    margin = microphones.new_zeros(len(microphones), localizer.margin)
    for stretch in framer.cut(itertools.chain([margin], blocks, [margin])):
        if stretch.shape[-1] >= one_frame:
            f0, vectors, amplitudes = (part.cpu() for part in localizer.analyse(stretch[None]))
            heard = max(int(is_heard(stretch).sum()), 2)
            yield Sources(f0, vectors, amplitudes / localizer.amplitude_share(heard))


def _link(
    found: Sources, frame: int, linker: TrackLinker, resolves: tuple[bool, bool]
) -> tuple[HarmonicSource, ...]:
    """The sources `(sources, ...)` of frame number `frame`, each with its track."""
    f0, vectors, amplitudes = (part[found.f0.isfinite()] for part in found)
    tracks = linker.link(frame, f0.numpy(), vectors.numpy())
    azimuths, elevations = (
        angles.tolist() if is_resolved else [None] * len(f0)
        for angles, is_resolved in zip(angles_deg(vectors), resolves, strict=True)
    )
    harmonics = (tuple(np.trim_zeros(series, "b").tolist()) for series in amplitudes.numpy())
    return tuple(map(HarmonicSource, tracks, f0.tolist(), azimuths, elevations, harmonics))


def _without_short_tracks(
    frames: list[HarmonicFrame], lengths: list[int]
) -> tuple[HarmonicFrame, ...]:
    """The tracks that remain are numbered from 0 again."""
    min_length = min(MIN_TRACK_FRAMES, len(frames))
    kept = (track for track, length in enumerate(lengths) if length >= min_length)
    numbers = {old: new for new, old in enumerate(kept)}

    def renumbered(frame: HarmonicFrame) -> HarmonicFrame:
        sources = (source for source in frame.sources if source.track in numbers)
        return HarmonicFrame(frame.time, tuple(replace(s, track=numbers[s.track]) for s in sources))

    return tuple(map(renumbered, frames))
