"""Delay estimation on audio that arrives block by block."""

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import DEFAULT_METHOD, Method, load_estimator
from tdenet.io.audio import MAX_CHANNELS
from tdenet.io.faces import Face
from tdenet.pipeline.accumulate import MIN_DURATION
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, Search
from tdenet.tasks.delay.results import DelayResult, Frame
from tdenet.tasks.delay.whole import WholeRecording
from tdenet.tasks.delay.windows import Windows

MAX_WINDOW = 60.0
MIN_HOP = 0.001


class DelayStream:
    """Takes blocks of any size, and gives what `estimate_delay` gives for the same audio.

    Args:
        rate: The sample rate in hertz.
        method: A shipped name, a model file, a checkpoint, an export or an estimator.
        face: A photo of the person to listen for, if the method is an audio-visual model.
        max_delay: The search covers this many seconds on each side of zero.
        window: The length in seconds of the frames that `push` returns. Without it there are none.
        hop: The seconds from one frame to the next; by default, the window.
        channels: The two channels to compare, counted from 0.
        band: Use only these frequencies, as `(low, high)` in hertz.
        decode: `peak`, `mean`, `median` or `mode`; by default, the method's own choice.
        track: Smooth the frames over time, and hold the delay through pauses.
        device: Where to compute. By default that is the estimator's device, and for a method
            given by name or file, the device of the blocks.
    """

    def __init__(
        self,
        rate: float,
        *,
        method: Method = DEFAULT_METHOD,
        face: Face | None = None,
        max_delay: float = DEFAULT_MAX_DELAY,
        window: float | None = None,
        hop: float | None = None,
        channels: tuple[int, int] = (0, 1),
        band: tuple[float, float] | None = None,
        decode: Decode | None = None,
        track: bool = False,
        device: torch.device | str | None = None,
    ) -> None:
        check_options(window, hop, channels, track)
        estimator = load_estimator(method, face=face)
        estimator.check_face()
        self._model = DelayModel(estimator, Search(rate, max_delay, band), decode).to(device)
        self._follows_blocks = device is None and not isinstance(method, Estimator)
        self._channels, self._samples = list(channels), 0
        self._channel_count = 0
        self._whole = WholeRecording(self._model)
        self._windows = None
        if window is not None:
            length, stride = round(window * rate), round((hop or window) * rate)
            self._windows = Windows(self._model, length, stride, track=track)

    @torch.no_grad()
    def push(self, block: Tensor | np.ndarray) -> list[Frame]:
        """Take the next `(channels, time)` samples, and return the frames that they complete."""
        pair = self._pair(block)
        self._samples += pair.shape[-1]
        self._whole.push(pair)
        return self._windows.push(pair) if self._windows else []

    @torch.no_grad()
    def result(self) -> DelayResult:
        """The delay of everything pushed so far. The stream keeps no frames, and can go on."""
        if (seconds := self._samples / self._model.search.rate) < MIN_DURATION:
            cause = f"is too short: {1000 * seconds:.1f} ms" if seconds else "is empty"
            raise AudioError(f"{cause}, and a delay needs at least {1000 * MIN_DURATION:g} ms")
        return self._whole.result()

    def _looks_transposed(self, channels: int, samples: int) -> bool:
        """Audio drivers deliver `(time, channels)`, which would pass for many short channels."""
        if self._samples:
            return channels != self._channel_count
        self._channel_count = channels
        return channels >= 32 and 2 <= samples <= 8

    def _pair(self, block: Tensor | np.ndarray) -> Tensor:
        """A checked copy of the chosen channels, since callers reuse their buffers."""
        shape = tuple(np.shape(block))
        if len(shape) == 1 or shape[:-1] == (1,):
            raise AudioError("is mono, and a delay needs two channels")
        if len(shape) != 2 or shape[0] > MAX_CHANNELS or self._looks_transposed(*shape):
            raise AudioError(
                f"must have the shape (channels, time), not {shape}; is it transposed?"
            )
        if max(self._channels) >= shape[0]:
            raise AudioError(f"has channels 0 to {shape[0] - 1}, so no {max(self._channels)}")
        if not isinstance(block, Tensor):
            pair = torch.from_numpy(np.asarray(block)[self._channels].astype(np.float32))
        else:
            pair = block[self._channels].float()
        if not pair.isfinite().all():
            raise AudioError("holds NaN or infinite samples")
        if self._follows_blocks and not self._samples:
            self._model.to(pair.device)
        return pair.to(self._model.device)


def check_options(
    window: float | None, hop: float | None, channels: tuple[int, int], track: bool
) -> None:
    """Refuse options that fit no recording."""
    if len(channels) != 2 or channels[0] == channels[1] or min(channels) < 0:
        raise TdenetError(f"channels must be two different numbers from 0 up, not {channels}")
    if window is None and (hop is not None or track):
        raise TdenetError("a hop or a tracker needs a window")
    if window is not None and not MIN_DURATION <= window <= MAX_WINDOW:
        raise TdenetError(f"the window must be {MIN_DURATION} to {MAX_WINDOW:g} s, not {window:g}")
    if hop is not None and not MIN_HOP <= hop < float("inf"):
        raise TdenetError(f"the hop must be at least {MIN_HOP} s, not {hop:g}")
