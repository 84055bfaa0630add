"""The one call from a recording to the tracks of its harmonic sources."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from tdenet.activity import PAIR_DELAYS_S
from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.errors import TdenetError
from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer, Sources
from tdenet.harmonics.baselines import Nls, Popi
from tdenet.harmonics.tones import with_tones
from tdenet.harmonics.tracks import (
    MIN_TRACK_FRAMES,
    HarmonicFrame,
    HarmonicSource,
    HarmonicsResult,
    TrackLinker,
    harmonic_sources,
)
from tdenet.harmonics.voices import VoiceFollower
from tdenet.harmonics.vss import Vss
from tdenet.io.geometry import Mics, read_geometry
from tdenet.pipeline.checks import ChannelChecker
from tdenet.pipeline.frames import Framer, piece_framer, resample_blocks
from tdenet.pipeline.recording import Audio, files_of, open_recording
from tdenet.pipeline.statistics import is_heard
from tdenet.scores import Search
from tdenet.settings import unknown
from tdenet.tasks.tracks.stream import TrackStream

METHODS: dict[str, Callable[..., PitchLocalizer]] = {
    "vss": Vss,  # For steady tones. The tracker finds the voices.
    "vss-paper": Vss,
    "popi": Popi,
    "nls": Nls,
    "anls": functools.partial(Nls, approximate=True),
}
# How many frames are analysed at once, and how many times the pairs. More frames share the cost of
# the filters' margins, and fewer keep the joint parameter space small.
_MAX_FRAMES, _MAX_PAIR_FRAMES = 48, 1500
# The user is told if the paper's algorithm has a source in the first share of the frames, and under
# the second share of as many have one in the end. Noise has under 0.1, and speech keeps over half.
_HEARD_SHARE, _KEPT_SHARE = 0.2, 0.1
_UNTRACKED = (
    "there is harmonic sound that the tracker cannot place; check the geometry and the order of "
    "the channels, or try the method vss-paper"
)
_TOO_WIDE = (
    "the array is too wide for the tracker, so the method is vss-paper, which also reports echoes"
)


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

    With `vss`, voices get their directions and their tracks from `track_sources`, and steady tones
    are found by the paper's algorithm. `vss-paper` is that algorithm alone, and `popi`, `nls` and
    `anls` are its baselines. `f0_range` is in hertz, and the other arguments are those of
    `estimate_direction`. A track of under three frames is clutter, and is left out.
    """
    if method not in METHODS:
        raise TdenetError(unknown("method", method, METHODS))
    geometry = read_geometry(mics, files_of(audio))
    speed, warnings = speed_of_sound(temperature_c, speed), []
    if method == "vss" and pdist(geometry.positions).max() / speed > PAIR_DELAYS_S[1]:
        method, warnings = "vss-paper", [_TOO_WIDE]
    localizer = _localizer(
        method,
        tuple(map(tuple, geometry.positions)),
        device or (audio.device if isinstance(audio, Tensor) else "cpu"),
        sources=sources,
        f0_range=tuple(f0_range),
        elevation_deg=elevation_deg,
        speed=speed,
    )
    array = localizer.array
    warnings += array.ambiguities
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        recording = recording.pick_microphones(geometry, channels)
        search = Search(recording.rate, array.max_delay)
        checker = ChannelChecker(search)
        pieces = piece_framer(search, recording.channels).cut(recording.blocks)
        checked = _checked(pieces, checker, array.offsets.device)
        if method == "vss":
            tracker = TrackStream(
                recording.rate,
                mics=geometry.positions,
                steady=True,
                on_sphere=geometry.on_sphere,
                elevation_deg=elevation_deg,
                speed=speed,
                device=array.offsets.device,
            )
            frames, doubts = _voices_and_tones(localizer, tracker, checked, recording.rate)
            warnings += doubts
        else:
            frames = _linked(localizer, checked, recording.rate)
    if not frames:
        raise recording.error("is too short: a frame needs 32 ms")
    timed = (
        HarmonicFrame(recording.start + (number * HOP + FRAME / 2) / RATE, sources)
        for number, sources in enumerate(_without_short_tracks(frames))
    )
    warnings += checker.status.warnings(recording.channel_numbers)
    return HarmonicsResult(tuple(timed), tuple(warnings))


def _linked(
    localizer: PitchLocalizer, blocks: Iterable[Tensor], rate: float
) -> list[list[HarmonicSource]]:
    """What `localizer` finds in each frame of `blocks`, linked from frame to frame."""
    linker, frames = TrackLinker(), list[list[HarmonicSource]]()
    for found in _analyse(localizer, resample_blocks(blocks, rate, RATE)):
        for row in range(found.f0.shape[1]):
            in_frame = Sources(*(part[0, row] for part in found))
            frames.append(_link(in_frame, len(frames), linker, localizer.array.resolves))
    return frames


def _voices_and_tones(
    localizer: PitchLocalizer, tracker: TrackStream, blocks: Iterable[Tensor], rate: float
) -> tuple[list[list[HarmonicSource]], list[str]]:
    """The voices that `tracker` follows, the steady tones that `localizer` finds, and warnings."""
    follower = VoiceFollower(tracker, localizer, rate)

    def followed() -> Iterator[Tensor]:
        for block in blocks:
            follower.push(block)
            yield block

    found = _linked(localizer, followed(), rate)
    frames, warnings = with_tones(follower.finish(), found)
    heard, kept = (sum(map(bool, part)) for part in (_without_short_tracks(found), frames))
    if heard > _HEARD_SHARE * len(frames) and kept < _KEPT_SHARE * heard:
        warnings.append(_UNTRACKED)
    return [_strongest(sources, localizer.sources) for sources in frames], warnings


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
) -> list[HarmonicSource]:
    """The sources `(sources, ...)` of frame number `frame`, each with its track."""
    f0, vectors, amplitudes = (part[found.f0.isfinite()] for part in found)
    tracks = linker.link(frame, f0.numpy(), vectors.numpy())
    return harmonic_sources(tracks, f0, vectors, amplitudes, resolves)


def _strongest(sources: list[HarmonicSource], count: int) -> list[HarmonicSource]:
    return sorted(sources, key=lambda source: -source.amplitude)[:count]


def _without_short_tracks(frames: list[list[HarmonicSource]]) -> list[tuple[HarmonicSource, ...]]:
    """The tracks that remain are numbered from 0 again, in the order of their starts."""
    lengths = Counter(source.track for sources in frames for source in sources)
    min_length = min(MIN_TRACK_FRAMES, len(frames))
    kept = (track for track, length in lengths.items() if length >= min_length)
    numbers = {old: new for new, old in enumerate(kept)}
    return [
        tuple(replace(s, track=numbers[s.track]) for s in sources if s.track in numbers)
        for sources in frames
    ]
