"""The one call from a recording to the tracks of its harmonic sources."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tdenet.air import speed_of_sound
from tdenet.errors import TdenetError
from tdenet.harmonics.base import FRAME, HOP, RATE, PitchLocalizer, Sources
from tdenet.harmonics.baselines import Nls, Popi
from tdenet.harmonics.tracks import (
    MIN_FRAMES,
    HarmonicFrame,
    HarmonicSource,
    HarmonicsResult,
    Linker,
)
from tdenet.harmonics.vss import Vss
from tdenet.io.geometry import Mics, read_positions
from tdenet.ops.angles import angles_deg
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.recording import (
    Audio,
    Recording,
    device_of,
    files_of,
    open_recording,
    resample_blocks,
)
from tdenet.settings import unknown

METHODS: dict[str, Callable[..., PitchLocalizer]] = {
    "vss": Vss,
    "popi": Popi,
    "nls": Nls,
    "anls": functools.partial(Nls, approximate=True),
}
_MAX_FRAMES, _PAIR_FRAMES = 48, 1500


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
    temperature_c: float = 20.0,
    device: torch.device | str | None = None,
) -> HarmonicsResult:
    """Find the f0 and the direction of harmonic sources in each frame, and link them into tracks.

    `method` is `vss`, `popi`, `nls` or `anls`; `f0_range` is in hertz. The other arguments are
    those of `estimate_direction`. A track of under three frames is clutter, and is left out.
    """
    if method not in METHODS:
        raise TdenetError(unknown("method", method, METHODS))
    positions, speed = read_positions(mics, files_of(audio)), speed_of_sound(temperature_c)
    localizer = METHODS[method](
        positions, sources=sources, f0_range=f0_range, elevation_deg=elevation_deg, speed=speed
    )
    localizer.to(device or device_of(audio, localizer))
    linker, frames = Linker(), list[HarmonicFrame]()
    with open_recording(audio, rate) as recording:
        for found in _analyse(localizer, recording.of_array(positions, channels)):
            frames += _linked(found, len(frames), linker, localizer.coverage.resolves)
        if not frames:
            raise recording.error("is too short: a frame needs 32 ms")

    lasting = (
        n for n, length in enumerate(linker.lengths) if length >= min(MIN_FRAMES, len(frames))
    )
    numbers = {old: new for new, old in enumerate(lasting)}
    for place, frame in enumerate(frames):
        kept = (
            dataclasses.replace(s, track=numbers[s.track])
            for s in frame.sources
            if s.track in numbers
        )
        frames[place] = HarmonicFrame(frame.time, tuple(kept))
    return HarmonicsResult(tuple(frames), tuple(localizer.coverage.ambiguities))


def _analyse(localizer: PitchLocalizer, recording: Recording) -> Iterator[Sources]:
    count = min(max(_PAIR_FRAMES // len(localizer.coverage.pairs), 1), _MAX_FRAMES)
    least = FRAME + 2 * localizer.margin
    framer, device = (
        Framer(least + (count - 1) * HOP, count * HOP),
        localizer.coverage.offsets.device,
    )
    margin = [torch.zeros(recording.channels, localizer.margin)]
    for block in itertools.chain(
        margin, resample_blocks(_centred(recording.blocks), recording.rate, RATE), margin
    ):
        windows = framer.push(block.to(device))
        for window in () if windows is None else windows:
            yield localizer.analyse(window[None])
    if (rest := framer.rest()).shape[-1] >= least:
        yield localizer.analyse(rest[None])


def _centred(blocks: Iterator[Tensor]) -> Iterator[Tensor]:
    """Without the constant offset that the first block shows."""
    offset = (first := next(blocks)).mean(-1, keepdim=True)
    return (block - offset for block in itertools.chain([first], blocks))


def _linked(
    found: Sources, first: int, linker: Linker, knows: tuple[bool, bool]
) -> Iterator[HarmonicFrame]:
    parts: list[Tensor] = [*found, *angles_deg(found.vectors)]
    for number, row in enumerate(
        zip(*(part[0].cpu().numpy() for part in parts), strict=True), first
    ):
        f0, vectors, amplitudes, *angles = (part[np.isfinite(row[0])] for part in row)
        told = [
            angle.tolist() if known else [None] * len(f0)
            for angle, known in zip(angles, knows, strict=True)
        ]
        harmonics = (tuple(np.trim_zeros(series, "b").tolist()) for series in amplitudes)
        sources = map(
            HarmonicSource, linker.link(number, f0, vectors), f0.tolist(), *told, harmonics
        )
        yield HarmonicFrame((number * HOP + FRAME / 2) / RATE, tuple(sources))
