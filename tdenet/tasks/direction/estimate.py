"""The one call from a recording to the directions of its sources."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.binaural import HrtfLocalizer, HrtfSet
from tdenet.errors import TdenetError
from tdenet.estimators.loading import DEFAULT_METHOD, Method, load_estimator
from tdenet.heads.direction import DirectionHead
from tdenet.io.atomic import StrPath
from tdenet.io.faces import Face
from tdenet.io.geometry import Mics, read_geometry
from tdenet.ops.correlation import Band
from tdenet.pipeline.pairs import device_of
from tdenet.pipeline.recording import Audio, files_of, open_recording
from tdenet.pipeline.run import Background, Pipeline, check_window
from tdenet.tasks.direction.results import DirectionFrame, DirectionResult
from tdenet.tasks.direction.sources import ArrayLocalizer, SourceFinder

MAX_SOURCES = 16  # Each costs a pass over the grid, and a small array tells far fewer apart.


@torch.no_grad()
def estimate_direction(
    audio: Audio,
    rate: float | None = None,
    *,
    mics: Mics | None = None,
    hrtf: StrPath | HrtfSet | None = None,
    method: Method | None = None,
    face: Face | None = None,
    sources: int = 1,
    window: float | None = None,
    hop: float | None = None,
    elevation_deg: float | None = None,
    channels: Sequence[int] | None = None,
    band: Band | None = None,
    temperature_c: float = ROOM_TEMPERATURE_C,
    speed: float | None = None,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    on_frame: Callable[[DirectionFrame], None] | None = None,
    device: torch.device | str | None = None,
) -> DirectionResult:
    """Find where distant sources are, as seen from the centre of the microphones.

    `audio`, `rate`, `raw`, `start`, `end`, `on_frame`, `face`, `window`, `hop` and `band` are as
    for `estimate_delay`.

    Args:
        mics: A geometry file, a preset, or positions `(microphones, 3)` in metres.
        hrtf: In place of `mics`, the head that wears the two: a SOFA file, or `kemar`.
        method: Any delay estimator, as for `estimate_delay`; or with `hrtf`, one of the costs of
            `HrtfLocalizer`.
        sources: The most sources to report.
        elevation_deg: Search the azimuth alone, at this elevation.
        channels: The channel of each microphone, if those are not all of them in order.
        temperature_c: Of the air.
        speed: In place of a temperature, the speed of sound in metres a second.
        device: Where to compute; by default, where the estimator or the samples are.
    """
    check_search(mics, hrtf, face, sources, window, hop)
    if hrtf is not None and speed is not None:
        raise TdenetError("an HRTF holds the delays that were measured, so it takes no speed")
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        localizer: ArrayLocalizer | HrtfLocalizer
        if mics is not None:
            geometry = read_geometry(mics, files_of(audio))
            recording = recording.pick_microphones(geometry, channels)
            estimator = load_estimator(method or DEFAULT_METHOD, face=face)
            device = device or device_of(audio, estimator)
            positions = tuple(map(tuple, geometry.positions))
            speed = speed_of_sound(temperature_c, speed)
            head = _direction_head(positions, speed, elevation_deg, device)
            localizer = ArrayLocalizer(estimator, head, recording.rate, band).to(device)
        elif hrtf is not None:
            recording = recording.pick(channels, 2, "a head has 2 ears")
            localizer = _hrtf_localizer(
                hrtf if isinstance(hrtf, HrtfSet) else _hrtf_set(str(hrtf), _file_version(hrtf)),
                recording.rate,
                device or (audio.device if isinstance(audio, torch.Tensor) else "cpu"),
                cost=str(method or "normalised"),
                elevation_deg=elevation_deg,
                band=tuple(band) if band else None,
            )
        finder = SourceFinder(localizer, sources)
        # Where several sources are asked for, a steady one may be among them.
        ignore: Background = "steady" if sources == 1 else "shared"
        pipeline = Pipeline(recording, finder, finder.to_frames, window, hop, ignore=ignore)
        return finder.to_result(recording, *pipeline.run(on_frame))


def check_search(
    mics: object, hrtf: object, face: object, sources: int, window: float | None, hop: float | None
) -> None:
    """Refuse options that fit no recording."""
    check_window(window, hop)
    if not 1 <= sources <= MAX_SOURCES:
        raise TdenetError(f"the number of sources must be 1 to {MAX_SOURCES}, not {sources}")
    if (mics is None) == (hrtf is None) or (hrtf is not None and face is not None):
        raise TdenetError("give either the microphones (--mics), or a head (--hrtf) and no face")


# A grid or a table takes longer to build than a short file to search, so the last one is kept.


@functools.lru_cache(maxsize=1)
def _direction_head(
    positions: tuple[tuple[float, ...], ...],
    speed: float,
    elevation_deg: float | None,
    device: torch.device | str,
) -> DirectionHead:
    return DirectionHead(np.array(positions), speed=speed, elevation_deg=elevation_deg).to(device)


@functools.lru_cache(maxsize=1)
def _hrtf_localizer(
    hrtf: HrtfSet, rate: float, device: torch.device | str, **options: Any
) -> HrtfLocalizer:
    return HrtfLocalizer(hrtf, rate, **options).to(device)


@functools.lru_cache(maxsize=1)
def _hrtf_set(hrtf: str, _version: object) -> HrtfSet:
    return HrtfSet(hrtf)


def _file_version(path: StrPath) -> tuple[int, ...] | None:
    """What changes when the file does. The name of a bundled HRTF has none."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
