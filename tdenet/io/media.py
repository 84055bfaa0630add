"""Compressed audio, the sound of videos and live streams, through FFmpeg's libraries."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.container import InputContainer

from tdenet.errors import AudioError
from tdenet.io.decoder import Samples, truncated

# Plain media only: a playlist or a concat script would make FFmpeg open other files and URLs.
_FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,"
    "ogg,w64,wav,wv"
)
# FFmpeg would otherwise listen to seconds of a stream before it gives the first sample.
_LIVE_OPTIONS = {"probesize": "4096", "analyzeduration": "1", "max_probe_packets": "1"}
_PADDING_S = 0.2  # Encoder delay and padding make honest files differ from their headers.
_PREROLL_S = 0.3  # Lossy decoders need a few frames to settle after a seek.
# The formats whose timestamps count samples. Matroska's, for one, are rounded to a millisecond.
_SEEKS_EXACTLY = ("mov", "mp3", "flac", "wav")
_MAX_OGG_PAGE_BYTES = 66_000  # The format allows 65,307.


class UnknownFormatError(AudioError):
    """FFmpeg could not even open the file."""


class _Unnamed:
    """A file without its name, so that FFmpeg tells the format by content alone."""

    def __init__(self, file: BinaryIO) -> None:
        # read1 returns what a pipe holds now; read would wait for FFmpeg's whole buffer.
        self.read = getattr(file, "read1", file.read)
        if file.seekable():
            self._file, self.tell, self.seek = file, file.tell, self._seek

    def _seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):  # A damaged index can point before the start.
            return -1


def open_container(file: BinaryIO, **options: str) -> InputContainer:
    """Open plain media, whose format is told by its content."""
    options |= {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
    try:
        return av.open(_Unnamed(file), "r", container_options=options, metadata_errors="ignore")
    except av.FFmpegError as error:
        raise UnknownFormatError("not a known audio or video format, or truncated") from error


def read_tags(path: Path) -> dict[str, str]:
    """A file's tags by their names in lower case; none if FFmpeg cannot open it."""
    with suppress(AudioError, OSError), path.open("rb") as file, open_container(file) as container:
        # Ogg keeps them with the sound.
        own = [
            stream.metadata for stream in container.streams.audio if container.format.name == "ogg"
        ]
        return {
            key.lower(): value for tags in (*own, container.metadata) for key, value in tags.items()
        }
    return {}


class MediaDecoder:
    """A `Decoder` for the first sound track of a media file or stream.

    With `exact`, it seeks only in the formats where that finds the very sample.
    """

    def __init__(self, file: BinaryIO, *, exact: bool = False) -> None:
        has_frame_count = False
        if file.seekable():
            _check_ogg_ending(file)
            has_frame_count = _mp3_has_frame_count(file)
        self._container = open_container(file, **({} if file.seekable() else _LIVE_OPTIONS))
        if not self._container.streams.audio:
            raise AudioError("has no sound track")
        self._stream = self._container.streams.audio[0]
        if self._stream.codec_context is None or not self._stream.rate:
            raise AudioError("its sound track is empty, damaged or in an unknown codec")
        self.rate: int = self._stream.rate
        self.channels: int = self._stream.channels
        self.duration = self._stated_duration()
        name = self._container.format.name
        self._may_seek = file.seekable() and (not exact or name.startswith(_SEEKS_EXACTLY))
        # Other formats' durations are guesses from the bit rate, which prove nothing.
        self._duration_is_exact = file.seekable() and (
            name.startswith(("mov", "flac"))
            or (name == "mp3" and has_frame_count)
            or (name.startswith("matroska") and "DURATION" in self._stream.metadata)
        )

    def _stated_duration(self) -> float | None:
        stream = self._stream
        if tag := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
            return 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3]) - self._origin
        if stream.duration and stream.time_base:
            return float(stream.duration * stream.time_base)
        return self._container.duration / av.time_base if self._container.duration else None

    @property
    def _origin(self) -> float:
        return float((self._stream.start_time or 0) * (self._stream.time_base or 0))

    def blocks(self, start: int) -> Iterator[Samples]:
        seeking = self._may_seek and self._seek_before(start)
        position, reached = 0, start / self.rate if seeking else 0.0
        convert = av.AudioResampler(format="flt")
        try:
            for frame in self._frames():
                if (frame.sample_rate, frame.layout.nb_channels) != (self.rate, self.channels):
                    raise AudioError(f"its rate or channels change at {position / self.rate:.3f} s")
                time = (frame.time or 0.0) - self._origin
                if seeking:
                    position, seeking = round(time * self.rate), False
                for packed in convert.resample(frame):
                    block = np.asarray(packed.to_ndarray(), np.float32).reshape(-1, self.channels).T
                    if position + block.shape[1] > start:
                        yield block[:, max(start - position, 0) :]
                    position += block.shape[1]
                reached = max(time + frame.samples / self.rate, position / self.rate)
        except av.FFmpegError as error:
            raise AudioError(f"truncated or damaged after {position / self.rate:.3f} s") from error
        if self._duration_is_exact and self.duration and reached < self.duration - _PADDING_S:
            raise truncated(reached, self.duration)

    def _seek_before(self, start: int) -> bool:
        """Move to a little before sample `start`. False if decoding must begin at the beginning."""
        seconds = start / self.rate - _PREROLL_S
        if seconds <= 0 or not self._stream.time_base:
            return False
        # By the sound's own stream, since a video's last key frame may be long before.
        timestamp = round((self._origin + seconds) / self._stream.time_base)
        try:
            self._container.seek(timestamp, stream=self._stream)
        except av.FFmpegError:
            return False
        return True

    def _frames(self) -> Iterator[av.AudioFrame]:
        """Decode, forgiving junk before and after the sound: tags and cover art often sit there."""
        started, failure = False, None
        for packet in self._container.demux(self._stream):
            try:
                frames = self._stream.decode(packet)
            except av.InvalidDataError as error:
                failure = error if started else None
                continue
            if frames and failure and packet.size:
                raise failure
            started |= bool(frames)
            yield from frames

    def close(self) -> None:
        self._container.close()


def _check_ogg_ending(file: BinaryIO) -> None:
    """Ogg states no length, but a whole file ends on a complete page."""
    file.seek(0)
    if file.read(4) == b"OggS":
        file.seek(max(file.seek(0, io.SEEK_END) - _MAX_OGG_PAGE_BYTES, 0))
        tail = file.read()
        page = tail[tail.rfind(b"OggS\0") :]
        segments = page[26] if len(page) > 26 else 0
        if len(page) < 27 + segments + sum(page[27 : 27 + segments]):
            raise AudioError("truncated: its last Ogg page is incomplete")
    file.seek(0)


def _mp3_has_frame_count(file: BinaryIO) -> bool:
    """Whether the first frame, after any ID3 tag, is one of those that state the length."""
    head = file.read(10)
    # The last four bytes of an ID3 header give the size of the tag, seven bits each.
    tag_size = sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
    file.seek(len(head) + tag_size if head.startswith(b"ID3") else 0)
    first_frame = file.read(64)
    file.seek(0)
    return any(mark in first_frame for mark in (b"Xing", b"Info", b"VBRI"))
