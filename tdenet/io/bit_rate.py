"""How many bits a lossy codec has spent on a file's sound."""

import itertools
from contextlib import suppress
from pathlib import Path

import av
import numpy as np

from tdenet.errors import AudioError
from tdenet.io.media import open_container

_PACKETS = 500  # About ten seconds.
# A variable rate falls to nothing in pauses, so the rate is that of the fuller packets.
_PERCENTILE = 75


def lossy_bit_rate(path: Path) -> float | None:
    """Bits a second for each channel; None unless `path` is a lossy file of several channels."""
    if not path.is_file():
        return None
    errors = AudioError, OSError, av.FFmpegError
    with suppress(*errors), path.open("rb") as file, open_container(file) as container:
        for stream in container.streams.audio[:1]:
            context = stream.codec_context
            if context is None or context.codec.lossless or stream.channels < 2:
                return None
            rates = [
                8 * packet.size / float(packet.duration * packet.time_base)
                for packet in itertools.islice(container.demux(stream), _PACKETS)
                if packet.duration and packet.time_base
            ]
            if rates:
                return float(np.percentile(rates, _PERCENTILE)) / stream.channels
    return None
