"""Plain WAV from a pipe, decoded the moment it arrives.

FFmpeg would first wait for 64 kB, a second of speech, to see whether it is S/PDIF in disguise.
"""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from tdenet.io.decoder import Samples, truncated
from tdenet.io.pcm import PLACEHOLDER_SIZE

_SUBTYPES = {
    (1, 8): "PCM_U8",
    (1, 16): "PCM_16",
    (1, 24): "PCM_24",
    (1, 32): "PCM_32",
    (3, 32): "FLOAT",
}
_EXTENSIBLE = 0xFFFE
_READ_BYTES = 1 << 16


class LiveWavDecoder:
    """A `Decoder` for a stream that stands at its first sample. It cannot seek."""

    duration: float | None = None

    def __init__(self, pipe: io.BufferedReader, form: tuple[int, int, int, str], size: int) -> None:
        self.rate, self.channels, self._frame_bytes, self._subtype = form
        self._pipe, self._size = pipe, size if 0 < size < PLACEHOLDER_SIZE else None

    @classmethod
    def open(cls, pipe: BinaryIO) -> "LiveWavDecoder | None":
        """Consume the header, or nothing at all if it is not that of plain PCM."""
        if not isinstance(pipe, io.BufferedReader) or (head := pipe.peek())[:4] != b"RIFF":
            return None
        at, form = 12, None
        while at + 8 <= len(head):
            name, size = struct.unpack_from("<4sI", head, at)
            at += 8
            if name == b"fmt " and size >= 16 and at + size <= len(head):
                tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", head, at)
                tag = head[at + 24] if tag == _EXTENSIBLE and size > 24 else tag
                if (tag, bits) in _SUBTYPES and 0 < channels <= 1024:
                    form = rate, channels, channels * bits // 8, _SUBTYPES[tag, bits]
            if name == b"data" and form:
                pipe.read(at)
                return cls(pipe, form, size)
            at += size + size % 2
        return None

    def blocks(self, start: int) -> Iterator[Samples]:
        held, total = b"", 0
        while total != self._size:
            wanted = min(self._size - total, _READ_BYTES) if self._size else _READ_BYTES
            if not (arrived := self._pipe.read1(wanted)):
                break
            held, total = held + arrived, total + len(arrived)
            if whole := len(held) - len(held) % self._frame_bytes:
                yield self._decode(held[:whole])
                held = held[whole:]
        if self._size and total < self._size:
            a_second = self.rate * self._frame_bytes
            raise truncated(total / a_second, self._size / a_second)

    def _decode(self, content: bytes) -> Samples:
        form = {"samplerate": self.rate, "channels": self.channels, "subtype": self._subtype}
        samples: Samples = soundfile.read(
            io.BytesIO(content),
            dtype="float32",
            always_2d=True,
            format="RAW",
            endian="LITTLE",
            **form,
        )[0]
        return samples.T

    def close(self) -> None:
        pass
