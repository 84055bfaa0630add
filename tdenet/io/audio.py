"""The one reader for every recording: files, videos and live streams."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Self

import av
import numpy as np
import soundfile

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath, atomic_path
from tdenet.io.decoder import Decoder, Samples, no_samples
from tdenet.io.media import MediaDecoder, UnknownFormatError
from tdenet.io.pcm import PcmDecoder
from tdenet.io.raw import RawDecoder, RawFormat

# Wide enough for any recorder, those for bats too. A damaged header past these limits would
# otherwise make filters and blocks take any amount of memory.
MIN_RATE, MAX_RATE = 1_000, 768_000
MAX_CHANNELS = 256  # Likewise, and above the largest common arrays.
_LAYOUTS = {1: "mono", 2: "stereo"}
_SOUNDS = "aac aif aifc aiff au caf flac m4a mka mp3 oga ogg opus sph w64 wav wma wv"
_VIDEOS = "3gp avi m4v mkv mov mp4 mpeg mpg webm"
VIDEO_SUFFIXES = frozenset(f".{suffix}" for suffix in _VIDEOS.split())
_SUFFIXES = VIDEO_SUFFIXES | {f".{suffix}" for suffix in _SOUNDS.split()}


class AudioReader:
    """A recording, read block by block in constant memory. Use it in a `with` statement.

    The format is told from the content, never from the name. Every fault raises `AudioError`.
    `raw` describes a source with no header. With `exact`, a format that cannot seek to the very
    sample is decoded from its beginning, as a pipe always is.
    """

    def __init__(
        self, source: StrPath | BinaryIO, raw: RawFormat | None = None, *, exact: bool = False
    ) -> None:
        is_path = isinstance(source, str | os.PathLike)
        self.name = str(source if is_path else getattr(source, "name", "stream"))
        with ExitStack() as stack, self._named_errors():
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(Path(source).open("rb"))
            self.is_pipe = not source.seekable()
            self._decoder = RawDecoder.open(source, raw) if raw else _open_decoder(source, exact)
            stack.callback(self._decoder.close)
            check_rate(self._decoder.rate)
            if self._decoder.channels > MAX_CHANNELS:
                raise AudioError(
                    f"has {self._decoder.channels} channels, and the limit is {MAX_CHANNELS}"
                )
            self._cleanup = stack.pop_all()
        self.rate = self._decoder.rate
        self.channels = self._decoder.channels
        self.duration = self._decoder.duration

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Samples]:
        """Yield `(channels, time)` blocks from sample `start` up to `end`, or to the last."""
        position = start
        with self._named_errors():
            for block in self._decoder.blocks(start):
                block = block if end is None else block[:, : end - position]
                if not (finite := np.isfinite(block)).all():
                    first = position + int(finite.all(0).argmin())
                    raise AudioError(f"holds NaN or infinite samples at {first / self.rate:.3f} s")
                position += block.shape[1]
                yield block
                if position == end:
                    break
            if position == start:
                raise AudioError(no_samples(start / self.rate))

    def read(self, start: int = 0, length: int | None = None) -> Samples:
        """Return `(channels, time)`: `length` samples from `start`, or all that there are."""
        blocks = self.blocks(start, None if length is None else start + length)
        return np.ascontiguousarray(np.concatenate(list(blocks), axis=1))

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except AudioError as error:
            raise type(error)(error.cause, self.name) from error
        except OSError as error:
            raise AudioError((error.strerror or str(error)).lower(), self.name) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()


def _open_decoder(file: BinaryIO, exact: bool) -> Decoder:
    if not file.seekable():
        if isinstance(file, io.BufferedReader) and not file.peek():
            raise AudioError("is empty: nothing came through the pipe")
        return RawDecoder.open_wav(file) or MediaDecoder(file)
    if not file.read(1):
        raise AudioError("is empty: the file has no bytes")
    if decoder := PcmDecoder.open(file):
        return decoder
    try:
        return MediaDecoder(file, exact=exact)
    except UnknownFormatError:
        # FFmpeg rejects Vorbis files with a malformed tag, which players and libsndfile accept.
        if decoder := PcmDecoder.open(file, signatures=(b"OggS",)):
            return decoder
        raise


def check_rate(rate: float) -> None:
    """Refuse a sample rate outside the supported range."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(f"a rate of {rate} Hz is outside the range {MIN_RATE} to {MAX_RATE} Hz")


def read_audio(path: StrPath) -> tuple[Samples, int]:
    """Return a whole recording as `(channels, time)`, and its rate."""
    with AudioReader(path) as reader:
        return reader.read(), reader.rate


def write_wav(path: StrPath, samples: Samples, rate: int) -> None:
    """Write `(channels, time)` samples within ±1 atomically, as 16-bit WAV."""
    # Writing to a Python file, soundfile would turn a full disk into a failed assertion.
    content = io.BytesIO()
    soundfile.write(content, samples.T, rate, "PCM_16", format="WAV")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def write_blocks(path: StrPath, blocks: Iterable[Samples], rate: int, channels: int | str) -> None:
    """Write `(channels, time)` blocks atomically, as floating-point WAV of any length.

    `channels` is their number, or FFmpeg's name for their layout.
    """
    with atomic_path(path) as scratch, av.open(str(scratch), "w", "wav", {"rf64": "auto"}) as file:
        layout = (
            channels
            if isinstance(channels, str)
            else _LAYOUTS.get(channels, f"{channels} channels")
        )
        stream = file.add_stream("pcm_f32le", rate, layout=layout)
        for block in (block for block in blocks if block.size):
            frame = av.AudioFrame.from_ndarray(
                block.T.reshape(1, -1).astype(np.float32), "flt", layout
            )
            frame.sample_rate = rate
            file.mux(stream.encode(frame))


def find_audio(root: StrPath) -> list[Path]:
    """List the audio and video files below a folder in a fixed order, hidden ones aside."""
    found = [Path(root)] if Path(root).is_file() else find_files(Path(root), _SUFFIXES)
    if not found:
        raise TdenetError("holds no audio files", root)
    return found


def is_media(path: Path) -> bool:
    """Whether a file's name is that of audio or video."""
    return path.suffix.lower() in _SUFFIXES


def find_files(root: Path, suffixes: frozenset[str]) -> list[Path]:
    """Like `find_audio`, for the files with any of `suffixes`."""
    if not root.is_dir():
        raise TdenetError("no such folder", root)
    found, seen = [], set()
    for folder, children, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # Links may form a loop.
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(child for child in children if not child.startswith("."))
        paths = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in suffixes]
    return found
