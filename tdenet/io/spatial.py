"""The spatial file: Matroska with a stereo mix, a FLAC track for each source, and the scene.

The mix is the first and default track, which is what a player plays. The scene is JSON in a tag.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from tdenet.errors import AudioError, TdenetError, too_new
from tdenet.io.atomic import StrPath, atomic_path
from tdenet.io.audio import check_rate
from tdenet.io.decoder import Samples, truncated
from tdenet.io.media import open_container

FORMAT_VERSION = 1
"""Of the tracks and the scene's JSON. A later one is refused."""
SCENE_TAG = "TDENET_SCENE"
_HEADROOM = 4.0  # Sources are stored 12 dB down, in 24 bits, so that none clips.
# A source's samples wait in memory for the others'. A muxer interleaves them far more closely.
_MAX_SKEW_S = 30
# The container's duration is rounded, so the samples may end this much before it.
_DURATION_TOLERANCE_S = 0.01


class SpatialFile(NamedTuple):
    """`blocks` yields the sources `(sources, time)` once."""

    scene: Any
    rate: int
    sources: int
    blocks: Iterator[Samples]


def write_spatial(
    path: StrPath, scene: dict[str, Any], rate: int, blocks: Iterable[tuple[Samples, Samples]]
) -> None:
    """Write blocks of the mix `(2, time)` and of the sources `(sources, time)` atomically."""
    with atomic_path(path) as scratch, av.open(str(scratch), "w", "matroska") as file:
        file.metadata[SCENE_TAG] = json.dumps({"format_version": FORMAT_VERSION, "scene": scene})
        streams: list[av.AudioStream] = []
        for name in ["mix", *(source["name"] for source in scene["sources"])]:
            is_mix = not streams
            stream = file.add_stream(
                "flac", rate, layout="stereo" if is_mix else "mono", format="s32"
            )
            assert isinstance(stream, av.AudioStream)
            stream.disposition = Disposition.default.value if is_mix else 0  # type: ignore[assignment]
            stream.metadata["title"] = name
            streams.append(stream)
        written = 0
        for mix, sources in blocks:
            tracks = [mix, *(sources[:, None] / _HEADROOM)]
            for stream, samples in zip(streams, tracks, strict=True):
                packed = np.ascontiguousarray(samples.T.reshape(1, -1), np.float32)
                frame = av.AudioFrame.from_ndarray(packed, "flt", stream.layout.name)
                frame.sample_rate, frame.pts = rate, written
                file.mux(stream.encode(frame))
            written += mix.shape[1]
        for stream in streams:
            file.mux(stream.encode(None))


@contextmanager
def open_spatial(path: StrPath) -> Iterator[SpatialFile]:
    """Every fault in the file raises `AudioError`."""
    with ExitStack() as stack:
        with _named_errors(path):
            opened = stack.enter_context(Path(path).open("rb"))
            container = stack.enter_context(open_container(opened))
            tags = {key.upper(): value for key, value in container.metadata.items()}
            streams = container.streams.audio[1:]
            if SCENE_TAG not in tags or not streams:
                raise AudioError("holds no scene; make one with tdenet spatial encode")
            stored = json.loads(tags[SCENE_TAG])
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise AudioError(too_new(version, FORMAT_VERSION))
            rate = streams[0].rate
            check_rate(rate)
            file = SpatialFile(stored["scene"], rate, len(streams), _blocks(path, container, rate))
        yield file


def check_spatial(path: StrPath) -> None:
    """Refuse anything but a spatial file."""
    with open_spatial(path):
        pass


def _blocks(path: StrPath, container: InputContainer, rate: int) -> Iterator[Samples]:
    streams, done = container.streams.audio[1:], 0
    pending = {stream.index: np.zeros(0, np.float32) for stream in streams}
    converters = {stream.index: av.AudioResampler("flt", "mono", rate) for stream in streams}
    with _named_errors(path):
        for packet in container.demux(streams):
            number = packet.stream.index
            frames = (
                part for frame in packet.decode() for part in converters[number].resample(frame)
            )
            decoded = [frame.to_ndarray()[0] for frame in frames]
            pending[number] = np.concatenate([pending[number], *decoded])
            if len(pending[number]) > _MAX_SKEW_S * rate or not np.isfinite(pending[number]).all():
                raise AudioError("is damaged: its sources are out of step, or not finite")
            if length := min(map(len, pending.values())):
                yield _HEADROOM * np.stack([samples[:length] for samples in pending.values()])
                pending = {key: samples[length:] for key, samples in pending.items()}
                done += length
        promised = (container.duration or 0) / av.time_base
        if promised > done / rate + _DURATION_TOLERANCE_S or not done:
            raise truncated(done / rate, promised)


@contextmanager
def _named_errors(path: StrPath) -> Iterator[None]:
    try:
        yield
    except TdenetError as error:
        raise AudioError(error.cause, path) from error
    except (
        av.FFmpegError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise AudioError("is damaged", path) from error
    except OSError as error:
        raise AudioError(str(error.strerror).lower(), path) from error
