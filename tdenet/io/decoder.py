"""What the audio reader needs from a decoding library."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdenet.errors import AudioError

Samples = NDArray[np.float32]
_Block = TypeVar("_Block", bound=Any)


class Decoder(Protocol):
    """An open sound. Its errors give the cause alone; the reader adds the file's name."""

    rate: int
    channels: int
    duration: float | None

    def blocks(self, start: int) -> Iterator[Samples]:
        """Yield `(channels, time)` blocks from sample `start` to the end."""

    def close(self) -> None:
        """Release the decoder, but not the file that it reads."""


def skip_samples(blocks: Iterable[_Block], count: int) -> Iterator[_Block]:
    """Arrays or tensors `(channels, time)`, without their first `count` samples."""
    for block in blocks:
        if count < block.shape[1]:
            yield block[:, count:]
        count = max(count - block.shape[1], 0)


def no_samples(start: float) -> str:
    """What to say of a sound that has nothing to read from second `start` on."""
    return f"has no samples from {start:g} s on" if start else "is empty: it holds no samples"


def truncated(found: float, promised: float) -> AudioError:
    """The error for a sound that is shorter than its header says; both are in seconds."""
    return AudioError(f"truncated: it holds {found:.3f} s of the {promised:.3f} s in its header")
