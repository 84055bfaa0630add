"""Uncompressed formats and FLAC, through libsndfile, which seeks to the exact sample."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from tdenet.errors import AudioError
from tdenet.io.decoder import Samples, truncated

_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"NIST", b"fLaC", b".snd")
_BLOCK = 1 << 14  # Samples at a time: 16 MB at the most channels.
# Programs that write to a pipe cannot know the size, and put 0 or nearly 2 or 4 GiB.
PLACEHOLDER_SIZE = 0x7F000000
_UNKNOWN_FRAMES = 1 << 62  # libsndfile gives about 2⁶³ for a length that it cannot tell.


class PcmDecoder:
    """A `Decoder` for WAV, AIFF, SPHERE, AU and FLAC."""

    def __init__(self, sound: soundfile.SoundFile, head: bytes) -> None:
        self._sound = sound
        self.rate: int = sound.samplerate
        self.channels: int = sound.channels
        self.duration: float | None = sound.frames / self.rate
        self._check_header(head)

    @classmethod
    def open(
        cls, file: BinaryIO, signatures: tuple[bytes, ...] = _SIGNATURES
    ) -> "PcmDecoder | None":
        """Open `file`, or return None if libsndfile cannot read it or cannot tell its length."""
        file.seek(0)
        head = file.read(1024)
        file.seek(0)
        if not head.startswith(signatures):
            return None
        try:
            sound = soundfile.SoundFile(file)
        except soundfile.LibsndfileError:
            return None
        if not 0 < sound.frames < _UNKNOWN_FRAMES or not sound.seekable():
            sound.close()
            return None
        return cls(sound, head)

    def _check_header(self, head: bytes) -> None:
        # libsndfile shortens a cut file without complaint; only its log and the header tell.
        found = self._sound.frames / self.rate
        log = self._sound.extra_info
        if sizes := re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", log):
            promised, present = int(sizes[1]), int(sizes[2])
            if present + 1 < promised < PLACEHOLDER_SIZE:
                raise truncated(found, found * promised / max(present, 1))
        count = re.search(r"(?:sample_count -i|'ds64' chunk of) (\d+)", head.decode("latin1") + log)
        # Some writers of SPHERE count the samples of all channels together.
        frames = self._sound.frames
        if count and frames < int(count[1]) != frames * self.channels:
            raise truncated(found, int(count[1]) / self.rate)

    def blocks(self, start: int) -> Iterator[Samples]:
        position = min(start, self._sound.frames)
        try:
            self._sound.seek(position)
            while len(block := self._sound.read(_BLOCK, dtype="float32", always_2d=True)):
                position += len(block)
                yield block.T
        except soundfile.LibsndfileError as error:
            raise AudioError(f"truncated or damaged after {position / self.rate:.3f} s") from error
        # An Ogg file's length is only that of its last page, and may be a few samples out.
        if position < self._sound.frames and self._sound.format != "OGG":
            raise truncated(position / self.rate, self._sound.frames / self.rate)

    def close(self) -> None:
        self._sound.close()
