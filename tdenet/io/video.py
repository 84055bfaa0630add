"""The pictures of videos: a few of them for their faces, or all of them to be drawn on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition
from PIL import Image

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath, atomic_path, check_output
from tdenet.io.media import open_container

Painter = Callable[[Image.Image, float], None]
"""Draws on a picture, given its time in seconds from the start of the sound."""

_CONTAINERS = {".mkv": "matroska", ".mov": "mov", ".mp4": "mp4"}
_IN_ANY_CONTAINER = "aac ac3 alac eac3 mp3"
_PCM = "pcm_s16le pcm_s16be pcm_s24le pcm_s24be pcm_s32le pcm_f32le"
# The audio codecs that each container can take as they are. Others become ALAC, which is lossless.
_COPIED_CODECS = {
    "matroska": f"{_IN_ANY_CONTAINER} {_PCM} flac opus vorbis mp2",
    "mov": f"{_IN_ANY_CONTAINER} {_PCM}",
    "mp4": f"{_IN_ANY_CONTAINER} flac opus",
}
_ALAC_LAYOUTS = ("mono", "stereo", "3.0", "4.0", "5.0", "5.1", "6.1(back)", "7.1(wide)")
# Assumed where the file states none: a short clip of one person, and the PAL rate.
_USUAL_DURATION_S, _USUAL_FRAME_RATE = 3.0, 25
# Every picture before a sampled one is decoded, so a long video is sampled near its start only.
_MAX_STEP_S = 1.0
# No format has wider pixels. A damaged aspect ratio would otherwise ask for a huge picture.
_MAX_PIXEL_ASPECT = 4
_BT601 = 6  # FFmpeg's number for that colour space.
# Hard to tell from the source, and quick, at the price of a larger file.
_H264_OPTIONS = {"crf": "20", "preset": "veryfast"}


@contextmanager
def _open_video(path: StrPath) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    try:
        with Path(path).open("rb") as file, open_container(file) as container:
            moving = (
                s for s in container.streams.video if Disposition.attached_pic not in s.disposition
            )
            stream = next(moving, None)
            if stream is None or stream.codec_context is None:
                raise TdenetError("has no pictures")
            yield container, stream
    except av.FFmpegError as error:
        raise TdenetError(f"its pictures cannot be read ({error.strerror})", path) from error
    except TdenetError as error:
        if isinstance(error.__cause__, OSError):
            raise  # It is the output that failed, and it is named.
        raise TdenetError(str(error), path) from error
    except OSError as error:
        raise TdenetError(str(error.strerror), path) from error


def _upright(frame: av.VideoFrame, stream: av.VideoStream) -> Image.Image:
    """As a player would show it, with square pixels."""
    width = round(frame.width * (stream.sample_aspect_ratio or 1))
    width = max(min(width, _MAX_PIXEL_ASPECT * frame.width), 1)
    return frame.to_image(width=width).rotate(frame.rotation, expand=True)


def sample_pictures(path: StrPath, count: int) -> Iterator[Image.Image]:
    """Up to `count` upright pictures, evenly spread and at most a second apart."""
    with _open_video(path) as (container, stream):
        duration = container.duration / av.time_base if container.duration else _USUAL_DURATION_S
        step = min(duration / count, _MAX_STEP_S)
        taken, origin = 0, None
        for number, frame in enumerate(container.decode(stream)):
            time = number * step if frame.time is None else frame.time
            origin = time if origin is None else origin
            if time - origin >= taken * step:
                yield _upright(frame, stream)
                taken += 1
                if taken == count:
                    return


def check_video(source: StrPath, out: StrPath) -> None:
    """Refuse a video that could not be written, before the work for it is done."""
    if Path(out).suffix.lower() not in _CONTAINERS:
        raise TdenetError("name the video .mp4, .mov or .mkv", out)
    check_output(out, [source])
    with _open_video(source):
        pass


def paint_video(source: StrPath, out: StrPath, paint: Painter) -> None:
    """Copy a video with `paint` applied to each picture. The sound loses nothing."""
    check_video(source, out)
    form = _CONTAINERS[Path(out).suffix.lower()]
    with (
        _open_video(source) as (container, pictures),
        atomic_path(out) as scratch,
        av.open(str(scratch), "w", form) as target,
    ):
        if not container.streams.audio or container.streams.audio[0].codec_context is None:
            raise TdenetError("has no sound track")
        sound, writer = container.streams.audio[0], _PictureWriter(target, pictures)
        origin = float((sound.start_time or 0) * (sound.time_base or 0))
        is_copied = sound.codec_context.codec.canonical_name in _COPIED_CODECS[form].split()
        copy = (
            target.add_stream_from_template(sound) if is_copied else _lossless_like(target, sound)
        )
        waiting = []  # The header needs the size of the first picture, so early sound must wait.
        for packet in container.demux(pictures, sound):
            if packet.stream is pictures:
                for frame in pictures.decode(packet):
                    picture = _upright(frame, pictures)
                    paint(picture, (frame.time or 0.0) - origin)
                    writer.write(picture, frame.pts)
            elif not is_copied:
                for samples in sound.decode(packet):
                    waiting += copy.encode(_relabelled(samples, copy.layout.name))
            elif packet.dts is not None:
                packet.stream = copy
                waiting.append(packet)
            if writer.has_started:
                target.mux(waiting)
                waiting.clear()
        writer.close()
        target.mux(waiting + ([] if is_copied else copy.encode(None)))


def _lossless_like(target: OutputContainer, sound: av.AudioStream) -> av.AudioStream:
    if sound.channels > len(_ALAC_LAYOUTS):
        raise TdenetError(f"has {sound.channels} channels, which only an .mkv can keep")
    layout = _ALAC_LAYOUTS[sound.channels - 1]
    stream = target.add_stream("alac", rate=sound.rate, layout=layout)
    assert isinstance(stream, av.AudioStream)
    return stream


def _relabelled(samples: av.AudioFrame, layout: str) -> av.AudioFrame:
    """The same channels in the same order. Converting to `layout` would mix them."""
    frame = av.AudioFrame.from_ndarray(samples.to_ndarray(), samples.format.name, layout)
    frame.sample_rate = samples.sample_rate
    frame.pts, frame.time_base = samples.pts, samples.time_base
    return frame


class _PictureWriter:
    """Encodes pictures at the times of the stream that they came from."""

    def __init__(self, target: OutputContainer, source: av.VideoStream) -> None:
        self._target, self._time_base, self._last = target, source.time_base, 0
        assert self._time_base is not None
        frame_rate = source.guessed_rate or _USUAL_FRAME_RATE
        self._stream = target.add_stream("h264", frame_rate, dict(_H264_OPTIONS))
        self._stream.codec_context.time_base = self._time_base
        self._stream.codec_context.colorspace = _BT601  # What FFmpeg converts RGB by.
        self._step = max(round(1 / frame_rate / self._time_base), 1)
        self.has_started = False

    def write(self, picture: Image.Image, pts: int | None) -> None:
        if pts is None or (self.has_started and pts <= self._last):
            pts = self._last + self._step * self.has_started
        if not self.has_started:  # H.264 needs an even width and height.
            self._stream.width, self._stream.height = (side + side % 2 for side in picture.size)
        frame = av.VideoFrame.from_image(picture)
        frame.pts, frame.time_base = pts, self._time_base
        self._target.mux(self._stream.encode(frame))
        self._last, self.has_started = pts, True

    def close(self) -> None:
        self._target.mux(self._stream.encode(None))
