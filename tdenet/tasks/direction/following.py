"""Running a localizer over a recording: as a whole, and window by window."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.heads.histogram import DirectionHistogram
from tdenet.heads.sphere import Directions, Grid
from tdenet.ops.angles import angles_deg
from tdenet.pipeline.accumulate import Total, checked_pieces
from tdenet.pipeline.checks import Wiring, amplitudes
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.recording import Recording
from tdenet.scores import Search
from tdenet.tasks.direction.results import DirectionFrame, DirectionResult, Source

_VOTE_S = 0.064  # Short enough for one of several talkers to rule most frames.
_BATCH_SAMPLES = 1 << 18


class Localizer(Protocol):
    """From multichannel audio to directions, in the two steps that an estimator has."""

    grid: Grid
    search: Search
    highest_frequency: float
    ambiguities: list[str]
    resolves: tuple[bool, bool]
    """Whether it can tell the azimuth, and the elevation."""

    def gather(self, audio: Tensor) -> Evidence:
        """Sum up `(batch, channels, time)`."""

    def conclude(self, evidence: Evidence, heard: Tensor, sources: int) -> Directions:
        """`heard` `(batch, channels)` says which channels held sound."""


def follow(
    localizer: Localizer,
    recording: Recording,
    sources: int,
    window: float | None,
    hop: float | None,
) -> DirectionResult:
    """One source comes from all the evidence at once, and several from the votes of frames."""
    rate, votes = recording.rate, DirectionHistogram(localizer.grid)
    total = Total(localizer.gather if sources == 1 else lambda audio: (audio.new_ones(()),))
    framer = Framer(round(window * rate), round((hop or window) * rate)) if window else None
    wiring, frames, samples = (
        Wiring(localizer.search, localizer.highest_frequency),
        list[DirectionFrame](),
        0,
    )
    for piece in checked_pieces(recording, localizer.search.max_delay):
        piece, samples = wiring(piece.to(localizer.grid.points.device)), samples + piece.shape[-1]
        total.add(piece)
        if sources > 1:
            _vote(localizer, piece, rate, sources, votes)
        if framer and (windows := framer.push(piece)) is not None:
            for found_sources in _each(localizer, windows, rate, sources):
                centre = len(frames) * framer.hop + framer.length / 2
                frames.append(DirectionFrame(centre / rate, _capped(found_sources, wiring.ceiling)))

    warnings = localizer.ambiguities + wiring.warnings + total.warnings()
    whole, picture = tuple[Source, ...](), None
    if total.evidence:
        directions = (
            votes.peaks(sources)
            if sources > 1
            else _row(localizer.conclude(total.evidence, total.heard, 1), 0)
        )
        whole = _capped(_sources(localizer, directions), wiring.ceiling)
        picture = (
            torch.stack([*angles_deg(localizer.grid.points), directions.log_probs], dim=1)
            .cpu()
            .numpy()
        )
    if framer and not frames:  # The recording is shorter than one window, and so is its own.
        frames.append(DirectionFrame(samples / rate / 2, whole))
    return DirectionResult(whole, tuple(warnings), tuple(frames) if framer else None, picture)


def _batches(
    localizer: Localizer, clips: Tensor, sources: int
) -> Iterator[tuple[Directions, Tensor]]:
    """The directions in `(clips, channels, time)`, and whether each clip held sound."""
    # The map of a clip takes memory for each pair of channels.
    size = clips.shape[1] * max(clips.shape[2], clips.shape[1] * len(localizer.grid.points) // 16)
    for batch in clips.split(max(_BATCH_SAMPLES // size, 1)):
        heard = amplitudes(batch) > 0
        yield localizer.conclude(localizer.gather(batch), heard, sources), heard.sum(-1) > 1


def _vote(
    localizer: Localizer, audio: Tensor, rate: float, sources: int, votes: DirectionHistogram
) -> None:
    length = min(round(max(_VOTE_S, 8 * localizer.search.max_delay) * rate), audio.shape[-1])
    frames = audio.unfold(-1, length, length // 2).transpose(0, 1)
    for directions, is_heard in _batches(localizer, frames, sources):
        votes.add(directions, is_heard.float())


def _each(
    localizer: Localizer, windows: Tensor, rate: float, sources: int
) -> Iterator[tuple[Source, ...]]:
    if sources == 1:
        for directions, is_heard in _batches(localizer, windows, 1):
            for row, heard in enumerate(is_heard.tolist()):
                yield _sources(localizer, _row(directions, row)) if heard else ()
        return
    for window in windows:
        _vote(localizer, window, rate, sources, votes := DirectionHistogram(localizer.grid))
        yield _sources(localizer, votes.peaks(sources))


def _capped(sources: tuple[Source, ...], ceiling: float) -> tuple[Source, ...]:
    return tuple(replace(source, confidence=source.confidence * ceiling) for source in sources)


def _row(directions: Directions, row: int) -> Directions:
    return Directions(*(part[row] for part in directions))


def _sources(localizer: Localizer, directions: Directions) -> tuple[Source, ...]:
    rows = torch.stack([*angles_deg(directions.vectors), directions.confidence], dim=1)
    resolves_azimuth, resolves_elevation = localizer.resolves
    return tuple(
        Source(
            azimuth if resolves_azimuth else None,
            elevation if resolves_elevation else None,
            confidence,
        )
        for azimuth, elevation, confidence in rows[rows[:, 2].isfinite()].tolist()
    )
