"""The one call from a recording to its delay."""

from collections.abc import Callable
from typing import Any

from tdenet.pipeline.recording import Audio, open_recording
from tdenet.tasks.delay.results import DelayResult, Frame
from tdenet.tasks.delay.stream import DelayStream


def estimate_delay(
    audio: Audio,
    rate: float | None = None,
    *,
    raw: str | None = None,
    start: float | None = None,
    end: float | None = None,
    on_frame: Callable[[Frame], None] | None = None,
    **options: Any,
) -> DelayResult:
    """Estimate how much later channel 1 hears the sound than channel 0.

    Args:
        audio: An audio or video file, a binary stream of one, a list with a mono file for each
            microphone, or samples `(channels, time)`.
        rate: The sample rate in hertz, for samples only.
        raw: For files with no header, their `FORMAT:RATE:CHANNELS`, such as `s16le:16000:2`.
        start: Begin at this second. Times in the result stay those of the whole input.
        end: Stop at this second.
        on_frame: Called with each frame as soon as it is known.
        **options: Those of `DelayStream`: `method`, `face`, `max_delay`, `window`, `hop`,
            `channels`, `band`, `decode`, `track` and `device`.

    Raises:
        TdenetError: The audio, the method or an option cannot be used.
    """
    with open_recording(audio, rate, raw=raw, start=start, end=end) as recording:
        return DelayStream(recording.rate, **options)._run(recording, audio, on_frame)
