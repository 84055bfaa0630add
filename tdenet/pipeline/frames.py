"""Step 2: cutting audio that arrives in blocks of any size into frames, pieces and batches."""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.filters import rate_ratio, resample
from tdenet.scores import Search

BLOCK_SAMPLES = 1 << 16  # Samples are handed on in blocks, so that no step copies all of them.
# A long recording is taken in pieces. A longer piece gives an estimator more context, and takes
# more memory, of which an array needs more than a pair.
_PAIR_PIECE_S, _ARRAY_PIECE_S = 16, 8
_MAX_PIECE_SAMPLES, _MAX_PIECE_TOTAL = 1 << 20, 1 << 22  # 4 MB for a channel, and 16 MB for all.
# The last piece takes in a remainder of up to this length, which would say little on its own.
_MIN_LAST_PIECE_S = 1
# The samples of all channels in one batch. More saves Python's overhead; fewer keeps a network's
# activations in the processor's cache.
_BATCH_SAMPLES = 1 << 17
# Resampling works on stretches of this length, with margins that its filter does not reach past.
_RESAMPLED_SAMPLES, _FILTER_REACH = 1 << 17, 32


class Framer:
    """Cuts frames of `length` samples every `hop`, and keeps only what later frames need.

    A frame is held back until `lookahead` more samples have arrived, so that `rest` is no stub.
    """

    def __init__(self, length: int, hop: int, lookahead: int = 0) -> None:
        self.length, self.hop = length, hop
        self.count, self.samples = 0, 0
        """The number of frames cut so far, and of samples pushed."""
        self._needed = length + lookahead
        self._blocks: list[Tensor] = []
        self._held = 0  # Negative while the gap between two frames passes.

    def push(self, block: Tensor) -> Tensor:
        """Add `(channels, time)`; return the frames `(n, channels, length)` that it completes."""
        gap = max(-self._held, 0)
        self._held += block.shape[-1]
        self.samples += block.shape[-1]
        if self._held >= 0:
            self._blocks.append(block[:, gap:])
        if self._held < self._needed:
            return block.new_empty(0, len(block), self.length)
        samples = self.rest()
        frames = samples.unfold(-1, self._needed, self.hop).transpose(0, 1)
        used = len(frames) * self.hop
        self._blocks = [samples[:, used:].clone()]
        self._held -= used
        self.count += len(frames)
        return frames[..., : self.length]

    def rest(self) -> Tensor:
        """The samples `(channels, time)` from the start of the next frame on."""
        return torch.cat(self._blocks, dim=-1)

    def cut(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Each frame `(channels, length)` of `blocks`, and then the rest, of any length."""
        for block in blocks:
            yield from self.push(block)
        yield self.rest()


def piece_framer(search: Search, channels: int) -> Framer:
    """Cuts the pieces in which a recording of any length is checked and scored."""
    seconds = _ARRAY_PIECE_S if channels > 2 else _PAIR_PIECE_S
    affordable = min(seconds * search.rate, _MAX_PIECE_SAMPLES, _MAX_PIECE_TOTAL / channels)
    length = max(round(affordable), search.min_frame_length)
    return Framer(length, length, lookahead=round(_MIN_LAST_PIECE_S * search.rate))


def batch_size(channels: int, length: int) -> int:
    """How many clips of `channels` by `length` samples are worked on at once."""
    return max(_BATCH_SAMPLES // (channels * length), 1)


class Resampler:
    """What `resample` makes of the whole of a stream, in stretches of about `stretch` samples.

    Longer stretches are faster, and shorter ones keep a live stream waiting less.
    """

    def __init__(self, rate: float, new_rate: float, stretch: int = _RESAMPLED_SAMPLES) -> None:
        self._rates = rate, new_rate
        up, down = rate_ratio(rate, new_rate).as_integer_ratio()
        reach = math.ceil(_FILTER_REACH * max(down / up, 1))
        # Multiples of `down` samples become whole numbers of new samples.
        self._lead, hop = (down * math.ceil(samples / down) for samples in (reach, stretch))
        self._kept = slice(self._lead * up // down, (self._lead + hop) * up // down)
        self._framer = Framer(self._lead + hop + reach, hop)

    def push(self, block: Tensor) -> Tensor:
        """Add `(channels, time)`, and return the new samples that it completes."""
        frames = self._framer.push(block if self._framer.samples else F.pad(block, (self._lead, 0)))
        if not len(frames):
            return block[:, :0]
        return resample(frames, *self._rates)[..., self._kept].transpose(0, 1).flatten(1)

    def rest(self) -> Tensor:
        """The last new samples, after the last block."""
        return resample(self._framer.rest(), *self._rates)[:, self._kept.start :]


def resample_blocks(blocks: Iterable[Tensor], rate: float, new_rate: float) -> Iterator[Tensor]:
    """What `resample` makes of the whole of `(channels, time)` blocks, in constant memory."""
    if rate_ratio(rate, new_rate) == 1:
        yield from blocks
        return
    resampler = Resampler(rate, new_rate)
    yield from filter(Tensor.numel, map(resampler.push, blocks))
    yield resampler.rest()


def side_by_side(parts: Sequence[Iterator[Tensor]], *, longest: bool = False) -> Iterator[Tensor]:
    """The first channel of each part. It ends with the shortest, or is padded to the `longest`."""
    pending, ended = [torch.zeros(0)] * len(parts), set()
    while True:
        for number, part in enumerate(parts):
            while not len(pending[number]):
                if (block := next(part, None)) is None:
                    ended.add(number)
                    block = torch.zeros(1, BLOCK_SAMPLES)
                pending[number] = block[0]
        if len(ended) == len(parts) or (ended and not longest):
            return
        length = min(map(len, pending))
        yield torch.stack([samples[:length] for samples in pending])
        pending = [samples[length:] for samples in pending]
