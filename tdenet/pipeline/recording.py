"""Step 1: opening a file, a stream, a file for each channel or samples, as blocks of audio."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import MAX_CHANNELS, AudioReader, check_rate
from tdenet.io.decoder import no_samples, skip_samples
from tdenet.io.geometry import Geometry
from tdenet.io.media import UnknownFormatError
from tdenet.io.raw import RawFormat
from tdenet.pipeline.checks import ChannelChecker, channels_cancel
from tdenet.pipeline.frames import (
    BLOCK_SAMPLES,
    Framer,
    piece_framer,
    resample_blocks,
    side_by_side,
)
from tdenet.scores import Search

log = logging.getLogger(__name__)

Audio = StrPath | BinaryIO | Tensor | np.ndarray | Sequence[StrPath | BinaryIO]
"""A file, a binary stream, samples `(channels, time)`, or a file for each channel."""

# Recorders never stop at quite the same time. A file under this share of the longest is pointed
# out, since it is more likely the wrong one.
_MIN_DURATION_SHARE = 0.8
_MAX_START_S = 1e9  # Keeps a position within the 64 bits that decoders seek by.


@dataclass(frozen=True)
class Recording:
    """Audio that can be read once: `blocks` yields its chosen channels."""

    path: str | None
    """What errors name: the file or the stream, or the first of several. Samples have none."""
    rate: float
    channel_numbers: tuple[int, ...]
    """For each channel, its number in the input."""
    input_blocks: Iterator[Tensor]
    """float32 `(channels, time)`, with every channel of the input."""
    start: float = 0.0
    """The seconds of the input that come before the first block."""
    is_live: bool = False
    """Whether it comes through a pipe, and so perhaps only as fast as it is recorded."""
    is_joined: bool = False
    """Whether each channel has a file of its own."""

    @property
    def blocks(self) -> Iterator[Tensor]:
        return map(self.chosen_channels, self.input_blocks)

    def chosen_channels(self, block: Tensor) -> Tensor:
        """A checked copy of this recording's channels in a block of the input."""
        chosen = torch.stack([block[number] for number in self.channel_numbers])
        if chosen.numel() and not chosen.abs().amax().isfinite():
            raise self.error("holds NaN or infinite samples")
        return chosen

    @property
    def channels(self) -> int:
        return len(self.channel_numbers)

    def error(self, cause: str) -> AudioError:
        """The error for a `cause` that begins with a verb, such as "is too short"."""
        if self.is_joined:
            cause = f"together with the other files, {cause}"
        return AudioError(cause if self.path else f"the audio {cause}", self.path)

    def pick(self, channels: Sequence[int] | None, needed: int, reason: str) -> "Recording":
        """Only `channels`, or all. `reason` says why there must be `needed` of them."""
        chosen = list(range(self.channels) if channels is None else channels)
        if self.channels == 1 < needed:
            raise self.error(f"is mono, and {reason}; mono files can be given together")
        if missing := [channel for channel in chosen if not 0 <= channel < self.channels]:
            raise self.error(f"has channels 0 to {self.channels - 1}, so no {missing[0]}")
        if len(set(chosen)) < len(chosen):
            raise self.error(f"has channels 0 to {self.channels - 1}; choose each at most once")
        if len(chosen) != needed:
            count = "1 channel" if len(chosen) == 1 else f"{len(chosen)} channels"
            hint = "; choose some with --channels" if len(chosen) > needed else ""
            count += "" if len(chosen) == self.channels else f" chosen of {self.channels}"
            raise self.error(f"has {count}, and {reason}{hint}")
        return replace(self, channel_numbers=tuple(self.channel_numbers[c] for c in chosen))

    def pick_microphones(self, geometry: Geometry, channels: Sequence[int] | None) -> "Recording":
        """A channel for each microphone: `channels`, or else by the geometry's map if that fits."""
        count = len(geometry.positions)
        if channels is None and geometry.channels and max(geometry.channels) < self.channels:
            channels = geometry.channels
            if geometry.channel_count and self.channels not in (count, geometry.channel_count):
                log.warning(
                    "%s: has %d channels, and the geometry is for %d; channels %s are used",
                    self.path or "the audio",
                    self.channels,
                    geometry.channel_count,
                    ",".join(map(str, channels)),
                )
        return self.pick(channels, count, f"the geometry has {count} microphones")

    def mono(self, rate: float) -> Iterator[Tensor]:
        """Blocks `(1, time)` of the mean of the channels, at `rate`."""
        return resample_blocks(self.blocks if self.channels == 1 else self._mix(), self.rate, rate)

    def _mix(self) -> Iterator[Tensor]:
        """The mean of the channels. An inverted one is put right if it would cancel the rest."""
        search, has_warned = Search(self.rate), False
        checker = ChannelChecker(search)
        for piece in piece_framer(search, self.channels).cut(self.blocks):
            if channels_cancel(piece):
                [piece] = checker.check(piece[None]).audio
                if checker.status.inverted.any() and not has_warned:
                    has_warned = True
                    for warning in checker.status.polarity_warnings(self.channel_numbers):
                        log.warning("%s: %s", self.path or "the audio", warning)
            yield piece.mean(0, keepdim=True)

    def read_mono(self, rate: float, seconds: float) -> Tensor:
        """`(time,)`: up to the first `seconds` of `mono`."""
        length = round(seconds * rate)
        return next(Framer(length, length).cut(self.mono(rate)))[0]


@contextmanager
def open_recording(
    audio: Audio,
    rate: float | None = None,
    *,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    exact: bool = False,
) -> Iterator[Recording]:
    """Open `audio` from second `start` to second `end`.

    `rate` is that of samples, and `raw` the `FORMAT:RATE:CHANNELS` of files with no header.
    Several files must start together. They get the highest rate, and end with the shortest.
    With `exact`, and for several files, `start` is met to the sample even where seeking cannot.
    """
    check_reading(raw, start, end)
    sources = [item for item in _items_of(audio) if _is_path(item) or hasattr(item, "read")]
    if not sources:
        if raw is not None:
            raise TdenetError("raw describes a file or a stream, and these are samples")
        yield _from_samples(audio, rate, start or 0.0, end)
        return
    with ExitStack() as stack:
        exact = exact or len(sources) > 1
        readers = [stack.enter_context(_open_reader(s, raw, exact)) for s in sources]
        recording = _from_readers(readers, start or 0.0, end)
        if rate not in (None, recording.rate):
            raise recording.error(f"has a rate of {recording.rate} Hz, not {rate}")
        yield recording


def check_reading(raw: str | None, start: float | None, end: float | None) -> None:
    """Refuse options of `open_recording` that fit no recording."""
    if raw is not None:
        RawFormat.parse(raw)
    if start is not None and not 0 <= start < _MAX_START_S:
        raise TdenetError(f"the start must be 0 to {_MAX_START_S:g} s, not {start:g}")
    if end is not None and not end > (start or 0):
        raise TdenetError(f"the end, {end:g} s, must come after the start, {start or 0:g} s")


def files_of(audio: Audio) -> list[StrPath]:
    """The paths in `audio`, if it is one or several."""
    return [item for item in _items_of(audio) if _is_path(item)]


def as_samples(audio: object, channels: int | None = None) -> Tensor:
    """`audio` as float32 `(channels, time)`. `channels` is that of the blocks before it."""
    if isinstance(audio, Tensor):
        samples = audio.detach().float()
    elif isinstance(audio, np.ndarray | list | tuple):
        samples = torch.from_numpy(np.require(audio, np.float32, ["C", "W", "E"]))
    else:
        kind = type(audio).__name__
        raise TdenetError(f"audio is a path, a binary stream or samples, not {kind}")
    samples = samples[None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or _looks_transposed(samples, channels):
        shape = tuple(samples.shape)
        raise AudioError(
            f"the audio must have the shape (channels, time), not {shape}; is it transposed?"
        )
    return samples


def _items_of(audio: Audio) -> list[Any]:
    return list(audio) if isinstance(audio, list | tuple) else [audio]


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _looks_transposed(samples: Tensor, expected_channels: int | None) -> bool:
    """Audio drivers deliver `(time, channels)`, which would pass for many short channels."""
    channels, length = samples.shape
    if expected_channels is not None:
        return channels != expected_channels
    return channels > MAX_CHANNELS or (channels >= 32 and 2 <= length <= 8)


def _open_reader(source: StrPath | BinaryIO, raw: str | None, exact: bool) -> AudioReader:
    try:
        return AudioReader(source, None if raw is None else RawFormat.parse(raw), exact=exact)
    except UnknownFormatError as error:
        hint = "for samples with no header, give --raw FORMAT:RATE:CHANNELS"
        raise UnknownFormatError(f"{error.cause}; {hint}", error.path) from error


def _sample_at(seconds: float | None, rate: float) -> int | None:
    """None stands for the end of the audio."""
    return None if seconds is None or seconds > _MAX_START_S else round(seconds * rate)


def _from_samples(audio: object, rate: float | None, start: float, end: float | None) -> Recording:
    samples = as_samples(audio)
    if rate is None:
        raise TdenetError("samples need their rate")
    check_rate(rate)
    first = round(start * rate)
    excerpt = samples[:, first : _sample_at(end, rate)]
    if not excerpt.numel():
        raise AudioError(f"the audio {no_samples(start)}")
    blocks = iter(excerpt.split(BLOCK_SAMPLES, dim=-1))
    return Recording(None, float(rate), tuple(range(len(samples))), blocks, first / rate)


def _from_readers(readers: Sequence[AudioReader], start: float, end: float | None) -> Recording:
    rate = max(reader.rate for reader in readers)
    first = round(start * rate)
    # Files of different rates stay aligned only if all seek to a moment at which each has a sample.
    common_rate = math.gcd(*(reader.rate for reader in readers))
    ticks, surplus = divmod(first, rate // common_rate)
    parts = []
    for reader in readers:
        blocks = reader.blocks(ticks * reader.rate // common_rate, _sample_at(end, reader.rate))
        resampled = resample_blocks(map(torch.from_numpy, blocks), reader.rate, rate)
        parts.append(skip_samples(resampled, surplus))
    if len(readers) == 1:
        channels, joined = readers[0].channels, parts[0]
    else:
        _warn_of_unused_sound(readers, end)
        channels, joined = len(readers), side_by_side(parts)
    is_live = any(reader.is_pipe for reader in readers)
    numbers, is_joined = tuple(range(channels)), len(readers) > 1
    return Recording(readers[0].name, rate, numbers, joined, first / rate, is_live, is_joined)


def _warn_of_unused_sound(readers: Sequence[AudioReader], end: float | None) -> None:
    for reader in readers:
        if reader.is_pipe and reader.channels > 1:  # Unlike a file's, this was not known before.
            log.warning("%s: is not mono, so only its first channel is used", reader.name)
    durations = [min(reader.duration or 0, end or math.inf) for reader in readers]
    shortest = min(durations)
    if 0 < shortest < _MIN_DURATION_SHARE * max(durations):
        name = readers[durations.index(shortest)].name
        log.warning("%s: ends after %.2f s, so the rest of the others is unused", name, shortest)
