"""The one call from a recording to its delay."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import numpy as np
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader
from tdenet.tasks.delay.results import DelayResult, Frame
from tdenet.tasks.delay.stream import DelayStream


def estimate_delay(
    audio: StrPath | BinaryIO | Tensor | np.ndarray,
    rate: float | None = None,
    *,
    on_frame: Callable[[Frame], None] | None = None,
    **options: Any,
) -> DelayResult:
    """Estimate how much later channel 1 hears the sound than channel 0.

    Args:
        audio: An audio or video file, a binary stream of one, or samples `(channels, time)`.
        rate: The sample rate in hertz, for samples only.
        on_frame: Called with each frame as soon as it is known.
        **options: Those of `DelayStream`: `method`, `face`, `max_delay`, `window`, `hop`,
            `channels`, `band`, `decode`, `track` and `device`.

    Raises:
        TdenetError: The audio, the method or an option cannot be used.
    """
    if isinstance(audio, Tensor | np.ndarray | list | tuple):
        if rate is None:
            raise TdenetError("samples need their rate: estimate_delay(samples, rate)")
        return _run([audio], rate, "the audio", on_frame, options)
    if not isinstance(audio, str | os.PathLike) and not hasattr(audio, "read"):
        raise TdenetError(
            f"audio is a path, a binary stream or samples, not {type(audio).__name__}"
        )
    with AudioReader(audio) as reader:
        if rate not in (None, reader.rate):
            raise AudioError(f"{reader.name}: has a rate of {reader.rate} Hz, not {rate}")
        return _run(reader.blocks(), reader.rate, f"{reader.name}:", on_frame, options)


def _run(
    blocks: Iterable[Any],
    rate: float,
    subject: str,
    on_frame: Callable[[Frame], None] | None,
    options: dict[str, Any],
) -> DelayResult:
    stream, samples, frames = DelayStream(rate, **options), 0, list[Frame]()

    def keep(frame: Frame) -> None:
        frames.append(frame)
        if on_frame:
            on_frame(frame)

    try:
        for block in blocks:
            for frame in stream.push(block):
                keep(frame)
            samples += np.shape(block)[-1]
        result = stream.result()
    except AudioError as error:
        if str(error).startswith(subject):
            raise
        raise AudioError(f"{subject} {error}") from error
    if options.get("window") is None:
        return result
    if not frames:  # The recording is shorter than one window, and so is its own.
        keep(Frame(samples / rate / 2, result.delay, result.confidence, result.at_limit))
    return dataclasses.replace(result, frames=tuple(frames))
