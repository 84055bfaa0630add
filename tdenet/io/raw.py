"""Samples with no header, and plain WAV from a pipe. Both are decoded the moment they arrive.

FFmpeg would first wait for 64 kB, a second of speech, to see whether it is S/PDIF in disguise.
"""

import io
import logging
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import soundfile

from tdenet.errors import AudioError, TdenetError
from tdenet.io.decoder import Samples, skip_samples, truncated
from tdenet.io.pcm import PLACEHOLDER_SIZE

log = logging.getLogger(__name__)

# FFmpeg's name of each encoding, with libsndfile's and the bytes of a sample.
_ENCODINGS = {
    "u8": ("PCM_U8", 1),
    "s8": ("PCM_S8", 1),
    "mulaw": ("ULAW", 1),
    "alaw": ("ALAW", 1),
    **dict.fromkeys(["s16le", "s16be"], ("PCM_16", 2)),
    **dict.fromkeys(["s24le", "s24be"], ("PCM_24", 3)),
    **dict.fromkeys(["s32le", "s32be"], ("PCM_32", 4)),
    **dict.fromkeys(["f32le", "f32be"], ("FLOAT", 4)),
    **dict.fromkeys(["f64le", "f64be"], ("DOUBLE", 8)),
}
# What arecord calls them. Its S24_LE is missing on purpose: that has four bytes, and s24le three.
_ALSA_NAMES = {"s16_le": "s16le", "s24_3le": "s24le", "s32_le": "s32le", "float_le": "f32le"}
# By the format tag and the bits of a WAV header.
_WAV_ENCODINGS = {
    (1, 8): "u8",
    (1, 16): "s16le",
    (1, 24): "s24le",
    (1, 32): "s32le",
    (3, 32): "f32le",
}
_WAV_EXTENSIBLE = 0xFFFE
# How WAV, AIFF, FLAC, Ogg, MP4, Matroska, SPHERE and MP3 begin. The last has a tag or a length.
_HEADER = re.compile(
    rb"(RIFF|RF64)....WAVE|FORM....AIF|fLaC|OggS\0|....ftyp|\x1aE\xdf\xa3|NIST_1A"
    rb"|ID3[\2-\4]\0|\xff.{12,35}(Xing|Info)",
    re.DOTALL,
)
_READ_BYTES = 1 << 16  # What a Linux pipe holds.


class RawFormat(NamedTuple):
    """What a header would say of interleaved samples."""

    encoding: str
    rate: int
    channels: int

    @classmethod
    def parse(cls, text: str) -> "RawFormat":
        """From `FORMAT:RATE:CHANNELS`, such as `s16le:16000:4`."""
        fields = re.fullmatch(r"(\w+):(\d{1,9}):(\d{1,9})", re.sub(r"\s*:\s*", ":", text.strip()))
        if not fields or not int(fields[3]):
            raise TdenetError(f"--raw is FORMAT:RATE:CHANNELS, such as s16le:16000:4, not {text!r}")
        encoding = _ALSA_NAMES.get(fields[1].lower(), fields[1].lower())
        if encoding not in _ENCODINGS:
            raise TdenetError(f"--raw has no format {fields[1]!r}; choose {', '.join(_ENCODINGS)}")
        return cls(encoding, int(fields[2]), int(fields[3]))


class RawDecoder:
    """A `Decoder` for a file of samples alone, or for a pipe that stands at its first sample.

    `size` is the number of bytes that a header has promised, if any.
    """

    def __init__(self, file: BinaryIO, form: RawFormat, size: int | None = None) -> None:
        self._file, self._size = file, size
        self._encoding, self.rate, self.channels = form
        self._subtype, sample_bytes = _ENCODINGS[form.encoding]
        self._frame_bytes = sample_bytes * form.channels
        self._file_bytes = file.seek(0, io.SEEK_END) if file.seekable() else 0
        self.duration = self._seconds(self._file_bytes) if self._file_bytes and self.rate else None

    @classmethod
    def open(cls, file: BinaryIO, form: RawFormat) -> "RawDecoder":
        """Refuse a file that has a header: read as samples, that would shift the channels."""
        if file.seekable():
            file.seek(0)
            first_bytes = file.read(64)
        else:
            first_bytes = file.peek() if isinstance(file, io.BufferedReader) else b""
        if _HEADER.match(first_bytes):
            raise AudioError("has a header that gives its format; leave out --raw")
        decoder = cls(file, form)
        if decoder._file_bytes % decoder._frame_bytes:
            name = getattr(file, "name", "stream")
            log.warning("%s: ends partway through a sample of its channels; is --raw right?", name)
        return decoder

    @classmethod
    def open_wav(cls, pipe: BinaryIO) -> "RawDecoder | None":
        """Consume the header, or nothing at all if it is not that of plain PCM."""
        header = pipe.peek() if isinstance(pipe, io.BufferedReader) else b""
        if not header.startswith(b"RIFF"):
            return None
        at, form = 12, None
        while at + 8 <= len(header):
            name, size = struct.unpack_from("<4sI", header, at)
            at += 8
            if name == b"fmt " and size >= 16 and at + size <= len(header):
                tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", header, at)
                if tag == _WAV_EXTENSIBLE and size > 24:
                    tag = header[at + 24]
                if (tag, bits) in _WAV_ENCODINGS and channels:
                    form = RawFormat(_WAV_ENCODINGS[tag, bits], rate, channels)
            if name == b"data" and form:
                pipe.read(at)
                return cls(pipe, form, size if 0 < size < PLACEHOLDER_SIZE else None)
            at += size + size % 2
        return None

    def blocks(self, start: int) -> Iterator[Samples]:
        if not self._file.seekable():
            return skip_samples(self._read_on(), start)
        self._file.seek(min(start * self._frame_bytes, self._file_bytes))
        return self._read_on()

    def _read_on(self) -> Iterator[Samples]:
        # read1 returns what a pipe holds now; read would wait for all that is asked for.
        read = getattr(self._file, "read1", self._file.read)
        pending, total = b"", 0
        while total != self._size:
            arrived = read(min(self._size - total, _READ_BYTES) if self._size else _READ_BYTES)
            if not arrived:
                break
            pending += arrived
            total += len(arrived)
            if whole := len(pending) - len(pending) % self._frame_bytes:
                yield self._decode(pending[:whole])
                pending = pending[whole:]
        if self._size and total < self._size:
            raise truncated(self._seconds(total), self._seconds(self._size))

    def _seconds(self, size: int) -> float:
        return size / self._frame_bytes / self.rate

    def _decode(self, content: bytes) -> Samples:
        samples: Samples = soundfile.read(
            io.BytesIO(content),
            dtype="float32",
            always_2d=True,
            samplerate=self.rate,
            channels=self.channels,
            format="RAW",
            subtype=self._subtype,
            endian="BIG" if self._encoding.endswith("be") else "LITTLE",
        )[0]
        return samples.T

    def close(self) -> None:
        pass
