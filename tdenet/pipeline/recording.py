"""Multichannel audio from a file, from a file for each channel, or from samples."""

import itertools
import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor, nn

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import MAX_CHANNELS, AudioReader, check_rate
from tdenet.ops.filters import rate_ratio, resample
from tdenet.pipeline.frames import Framer

log = logging.getLogger(__name__)

Audio = StrPath | BinaryIO | Tensor | np.ndarray | Sequence[StrPath]
"""A file, a binary stream, samples `(channels, time)`, or a file for each channel."""

_BLOCK, _EVEN_SHARE = 1 << 16, 0.8


@dataclass(frozen=True)
class Recording:
    """`blocks` yields `(channels, time)` once. `name` heads the errors about it."""

    name: str
    rate: float
    channels: int
    blocks: Iterator[Tensor]

    def error(self, cause: str) -> AudioError:
        return AudioError(f"{self.name}: {cause}")

    def pick(self, channels: Sequence[int] | None, needed: int, by: str) -> "Recording":
        """Only `channels`, or all. `by` is what needs there to be `needed` of them."""
        chosen = list(range(self.channels) if channels is None else channels)
        if len(set(chosen)) < len(chosen) or not all(0 <= c < self.channels for c in chosen):
            raise self.error(f"has channels 0 to {self.channels - 1}; choose each at most once")
        if len(chosen) != needed:
            hint = "; choose some with --channels" * (len(chosen) > needed)
            raise self.error(f"has {len(chosen)} channel{'s' * (len(chosen) != 1)}, and {by}{hint}")
        return Recording(self.name, self.rate, needed, (block[chosen] for block in self.blocks))

    def of_array(self, positions: np.ndarray, channels: Sequence[int] | None) -> "Recording":
        """`pick` a channel for each of `positions`."""
        return self.pick(channels, len(positions), f"the geometry has {len(positions)} microphones")

    def mono(self, rate: float) -> Iterator[Tensor]:
        """Blocks `(1, time)` of the mean of the channels, at `rate`."""
        return resample_blocks((b.mean(0, keepdim=True) for b in self.blocks), self.rate, rate)

    def start(self, rate: float, seconds: float) -> Tensor:
        """`(time,)`: up to the first `seconds` of `mono`."""
        return next(cut_pieces(self.mono(rate), round(seconds * rate)))[0, : round(seconds * rate)]


def files_of(audio: Audio) -> list[StrPath]:
    """The paths in `audio`, if it is one or several."""
    items = audio if isinstance(audio, list | tuple) else [audio]
    return [item for item in items if isinstance(item, str | os.PathLike)]


@contextmanager
def open_recording(audio: Audio, rate: float | None = None) -> Iterator[Recording]:
    """Several files must start together. They get the highest rate, and end with the shortest."""
    sources = [audio] if hasattr(audio, "read") else files_of(audio)
    if not sources:
        yield _from_samples(audio, rate)
        return
    with ExitStack() as stack:
        readers = [stack.enter_context(AudioReader(source)) for source in sources]  # type: ignore[arg-type]
        highest = max(reader.rate for reader in readers)
        if rate not in (None, highest):
            raise AudioError(f"{readers[0].name}: has a rate of {highest} Hz, not {rate}")
        parts = [
            resample_blocks(map(torch.from_numpy, r.blocks()), r.rate, highest) for r in readers
        ]
        durations = [reader.duration or 0 for reader in readers]
        if 0 < min(durations) < _EVEN_SHARE * max(durations):
            shortest = readers[durations.index(min(durations))].name
            log.warning(
                "%s: ends after %.2f s, so the rest of the others is unused",
                shortest,
                min(durations),
            )
        name = readers[0].name + " and the other files" * (len(readers) > 1)
        if len(readers) == 1:
            yield Recording(name, highest, readers[0].channels, parts[0])
        else:
            yield Recording(name, highest, len(readers), side_by_side(parts))


def _from_samples(audio: object, rate: float | None) -> Recording:
    if not isinstance(audio, Tensor | np.ndarray | list | tuple):
        raise TdenetError(
            f"audio is a path, a binary stream or samples, not {type(audio).__name__}"
        )
    if rate is None:
        raise TdenetError("samples need their rate")
    check_rate(rate)
    samples = (
        audio.float()
        if isinstance(audio, Tensor)
        else torch.from_numpy(np.array(audio, np.float32))
    )
    samples = samples[None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or len(samples) > min(MAX_CHANNELS, samples.shape[1]):
        raise AudioError(
            f"the audio must have the shape (channels, time), not {tuple(samples.shape)}; "
            "is it transposed, or empty?"
        )
    if not samples.isfinite().all():
        raise AudioError("the audio holds NaN or infinite samples")
    return Recording("the audio", float(rate), len(samples), iter(samples.split(_BLOCK, dim=-1)))


def side_by_side(parts: Sequence[Iterator[Tensor]], *, longest: bool = False) -> Iterator[Tensor]:
    """The first channel of each part. It ends with the shortest, or is padded to the `longest`."""
    held, ended = [torch.zeros(0)] * len(parts), set()
    while True:
        for number, part in enumerate(parts):
            while not len(held[number]):
                if (block := next(part, None)) is None:
                    ended.add(number)
                    block = torch.zeros(1, _BLOCK)
                held[number] = block[0]
        if len(ended) == len(parts) or (ended and not longest):
            return
        length = min(map(len, held))
        yield torch.stack([samples[:length] for samples in held])
        held = [samples[length:] for samples in held]


def resample_blocks(blocks: Iterable[Tensor], rate: float, new_rate: float) -> Iterator[Tensor]:
    """What `resample` makes of the whole of `(channels, time)` blocks, in constant memory."""
    up, down = rate_ratio(rate, new_rate).as_integer_ratio()
    if up == down:
        yield from blocks
        return
    margin = down * math.ceil(32 / min(up, down))  # More than the filter reaches.
    hop = down * math.ceil(2 * _BLOCK / down)
    framer, skip = Framer(hop + 2 * margin, hop), margin * up // down
    for number, block in enumerate(blocks):
        windows = framer.push(block if number else torch.nn.functional.pad(block, (margin, 0)))
        for window in () if windows is None else windows:
            yield resample(window, rate, new_rate)[:, skip:-skip]
    yield resample(framer.rest(), rate, new_rate)[:, skip:]


def cut_pieces(blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """Pieces of `length` samples. The last is shorter, or up to a quarter longer, but no stub."""
    framer = Framer(length + length // 4 + 1, length)
    for block in blocks:
        windows = framer.push(block)
        yield from () if windows is None else windows[..., :length]
    yield framer.rest()


def device_of(audio: object, module: nn.Module) -> torch.device:
    """Where a module has been moved to; or if it is on the CPU, where the samples are."""
    own = next(itertools.chain(module.buffers(), module.parameters())).device
    return audio.device if isinstance(audio, Tensor) and own.type == "cpu" else own
