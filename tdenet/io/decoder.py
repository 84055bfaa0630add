"""What the audio reader needs from a decoding library."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from tdenet.errors import AudioError

Samples = NDArray[np.float32]


class Decoder(Protocol):
    """An open sound. Its errors give the cause alone; the reader adds the file's name."""

    rate: int
    channels: int
    duration: float | None

    def blocks(self, start: int) -> Iterator[Samples]:
        """Yield `(channels, time)` blocks from sample `start` to the end."""

    def close(self) -> None:
        """Release the decoder, but not the file that it reads."""


def truncated(found: float, promised: float) -> AudioError:
    """The error for a sound that is shorter than its header says; both are in seconds."""
    return AudioError(f"truncated: it holds {found:.3f} s of the {promised:.3f} s in its header")
