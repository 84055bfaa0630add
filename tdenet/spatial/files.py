"""The calls from a scene to a spatial file, and from that to loudspeakers or headphones."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath, check_output
from tdenet.io.audio import write_blocks
from tdenet.io.sofa import DEFAULT_HRTF
from tdenet.io.spatial import open_spatial, write_spatial
from tdenet.io.text import find_named_file, read_yaml
from tdenet.pipeline.frames import side_by_side
from tdenet.pipeline.recording import Recording, open_recording
from tdenet.spatial.mixers import make_mixer
from tdenet.spatial.renderer import Renderer
from tdenet.spatial.scene import Scene, Source

log = logging.getLogger(__name__)

_MAX_RATE = 192_000  # The highest in studio use. Past it, a file only grows.
_KNEE = 0.8  # The mix is untouched up to here. A higher knee would bend the peaks more harshly.


def encode_spatial(scene: StrPath, out: StrPath) -> Path:
    """Write the sounds of a YAML scene, with the scene itself, as one `.mka` file."""
    if Path(out).suffix.lower() not in (".mka", ".mkv"):
        raise TdenetError("name the spatial file .mka", out)
    parsed = _parse(read_yaml(scene), scene)
    files = [find_named_file(source.file or "", Path(scene).parent) for source in parsed.sources]
    if None in files:
        number = files.index(None)
        name = parsed.sources[number].file
        cause = f"there is no file {name!r}" if name else "needs the key file"
        raise TdenetError(f"sources.{number}: {cause}", scene)
    paths = [*filter(None, files)]
    check_output(out, [scene, *paths])
    stored = parsed.model_dump(
        exclude_none=True, exclude={"sources": {"__all__": {"file", "channel", "start_s"}}}
    )
    for source, path in zip(stored["sources"], paths, strict=True):
        source["name"] = source.get("name", path.stem).encode(errors="replace").decode()
    with ExitStack() as stack:
        recordings = [stack.enter_context(open_recording(path)) for path in paths]
        rate = min(round(max(recording.rate for recording in recordings)), _MAX_RATE)
        stems = [_stem(*given, rate) for given in zip(parsed.sources, recordings, strict=True)]
        renderer = Renderer(parsed, rate, make_mixer("stereo", rate, DEFAULT_HRTF))
        played = renderer.render(block.numpy() for block in side_by_side(stems, longest=True))
        write_spatial(out, stored, rate, ((_limited(mix), sources) for mix, sources in played))
    return Path(out)


def _parse(values: object, name: StrPath) -> Scene:
    try:
        return Scene.parse(values)
    except TdenetError as error:
        raise TdenetError(str(error), name) from error


def _stem(source: Source, recording: Recording, rate: int) -> Iterator[Tensor]:
    if source.channel is not None:
        recording = recording.pick([source.channel], 1, "a source has 1")
    seconds, rest = divmod(round(source.start_s * rate), rate)
    silence = itertools.repeat(torch.zeros(1, rate), seconds)
    return itertools.chain(silence, [torch.zeros(1, rest)], recording.mono(rate))


def _limited(mix: np.ndarray) -> np.ndarray:
    """Bend peaks that would clip."""
    over = (np.abs(mix) - _KNEE).clip(min=0)
    return mix - np.sign(mix) * (over - (1 - _KNEE) * np.tanh(over / (1 - _KNEE)))


def stream_spatial(
    file: StrPath,
    layout: StrPath = "stereo",
    *,
    hrtf: StrPath = DEFAULT_HRTF,
    diffuse_channel: bool = False,
) -> Iterator[tuple[np.ndarray, int]]:
    """Render a spatial file as it is read: yield 20 ms `(channels, time)` at a time, with the rate.

    Args:
        file: What `encode_spatial` wrote.
        layout: `stereo`, `5.1`, `headphones`, `ring:COUNT`, `line:COUNT:SPACING[:DISTANCE]`, or a
            geometry file of speakers around a listener at the origin.
        hrtf: The head for `headphones`: a SOFA file, or `kemar`.
        diffuse_channel: Send the reverberation to one more channel, and not to the others.
    """
    with open_spatial(file) as spatial:
        scene = _parse(spatial.scene, file)
        if len(scene.sources) != spatial.sources:
            raise AudioError(
                f"has {spatial.sources} sources, and its scene {len(scene.sources)}", file
            )
        mixer = make_mixer(layout, spatial.rate, hrtf)
        renderer = Renderer(scene, spatial.rate, mixer, diffuse_channel)
        for block, _ in renderer.render(spatial.blocks):
            yield block, spatial.rate


def render_spatial(
    file: StrPath,
    out: StrPath,
    layout: StrPath = "stereo",
    *,
    hrtf: StrPath = DEFAULT_HRTF,
    diffuse_channel: bool = False,
) -> Path:
    """Write what `stream_spatial` yields as floating-point WAV, which cannot clip."""
    if Path(out).suffix.lower() != ".wav":
        raise TdenetError("name the result .wav", out)
    check_output(out, [file, layout, hrtf])
    stream = stream_spatial(file, layout, hrtf=hrtf, diffuse_channel=diffuse_channel)
    first, rate = next(stream)
    peak = 0.0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal peak
        for block in itertools.chain([first], (block for block, _ in stream)):
            peak = max(peak, float(np.abs(block).max()))
            yield block

    is_surround = layout == "5.1" and not diffuse_channel
    write_blocks(out, blocks(), rate, "5.1(side)" if is_surround else len(first))
    if peak > 1:
        log.warning(
            "%s: peaks %.1f dB over full scale; turn it down to play it", out, 20 * np.log10(peak)
        )
    return Path(out)
