"""Delay estimation on audio that arrives block by block."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tdenet.errors import AudioError, TdenetError
from tdenet.estimators.base import Estimator
from tdenet.estimators.loading import DEFAULT_METHOD, Method, load_estimator
from tdenet.heads.tracker import Tracker
from tdenet.io.faces import Face
from tdenet.pipeline.background import SHARED_OR_AHEAD
from tdenet.pipeline.codec_checks import codec_warnings
from tdenet.pipeline.delay_model import DelayModel, Estimates
from tdenet.pipeline.recording import Recording, as_samples
from tdenet.pipeline.run import Observation, Pipeline, check_window
from tdenet.scores import DEFAULT_MAX_DELAY, Decode, DelayScores, Search, check_finite
from tdenet.tasks.delay.beyond import find_rival
from tdenet.tasks.delay.results import DelayResult, Frame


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
        self._takes_audio_device = device is None and not isinstance(method, Estimator)
        self._channels, self._window, self._hop = list(channels), window, hop
        self._tracker = None
        if track and window:
            self._tracker = Tracker(round((hop or window) * rate) / rate)
        self._pipeline: Pipeline[Frame] | None = None
        self._input_channels: int | None = None

    @torch.no_grad()
    def push(self, block: Tensor | np.ndarray) -> list[Frame]:
        """Take the next `(channels, time)` samples, and return the frames that they complete."""
        samples = as_samples(block, self._input_channels)
        if self._pipeline is None or self._input_channels is None:
            numbers = tuple(range(len(samples)))
            recording = Recording(None, self._model.search.rate, numbers, iter(()))
            self._pipeline = self._make_pipeline(recording, samples)
        # This makes a copy, which is needed since callers reuse their buffers.
        pair = self._pipeline.recording.chosen_channels(samples)
        if pair.numel():
            self._input_channels = len(samples)
        return self._pipeline.push(pair)

    @torch.no_grad()
    def result(self) -> DelayResult:
        """The delay of everything pushed so far. The stream keeps no frames, and can go on."""
        if self._pipeline is None:
            raise AudioError("the audio is empty: nothing has been pushed")
        return self._to_result(self._pipeline.recording, self._pipeline.total())

    @torch.no_grad()
    def _run(
        self, recording: Recording, audio: object, on_frame: Callable[[Frame], None] | None
    ) -> DelayResult:
        """The result, with its frames, for all of `recording`, which was opened from `audio`."""
        pipeline = self._make_pipeline(recording, audio)
        total, frames = pipeline.run(on_frame, look_ahead=False)  # As `push` cannot.
        return self._to_result(pipeline.recording, total, frames)

    def _make_pipeline(self, recording: Recording, audio: object) -> Pipeline[Frame]:
        if self._takes_audio_device and isinstance(audio, Tensor):
            self._model.to(audio.device)
        pair = recording.pick(self._channels, 2, "a delay needs two channels")
        scorer = self._model.scorer
        return Pipeline(pair, scorer, self._to_frames, self._window, self._hop, ignore="steady")

    def _decode(self, observed: Observation) -> Estimates:
        estimates = self._model.decode(observed.evidence, observed.status.pairs)
        check_finite(estimates.scores.log_probs)
        return estimates

    def _to_frames(self, windows: Observation) -> list[Frame]:
        estimates, frames = self._decode(windows), []
        delays, confidences = estimates.delay.tolist(), estimates.confidence.tolist()
        at_limit = estimates.at_limit.tolist()
        for row, time in enumerate(windows.times):
            delay = None if math.isnan(delays[row]) else delays[row]
            confidence = confidences[row]
            if self._tracker and not windows.is_whole:
                scores = DelayScores(estimates.scores.log_probs[row], estimates.scores.step)
                delay, confidence = self._tracker.update(scores, confidence) or (delay, confidence)
            frames.append(Frame(time, delay, confidence, at_limit[row]))
        return frames

    def _to_result(
        self, recording: Recording, total: Observation, frames: tuple[Frame, ...] | None = None
    ) -> DelayResult:
        estimates, warnings = self._decode(total), list(total.warnings)
        if not total.status.pairs.heard:
            return DelayResult(None, 0.0, False, total.warnings, frames)
        limit = f"the search limit of ±{1000 * self._model.search.max_delay:g} ms"
        at_limit = bool(estimates.at_limit)
        if at_limit:
            warnings.append(f"the peak is on {limit}; the true delay may lie beyond it")
        delay, confidence = float(estimates.delay), float(estimates.confidence)
        if total.excerpt is not None and not total.status.pairs.identical:
            if rival := find_rival(total.excerpt, total.status.pairs, self._model.estimator, delay):
                confidence = min(confidence, rival.max_confidence)
                peak = "a stronger peak" if rival.is_stronger else "a peak nearly as strong"
                warnings.append(
                    f"{peak} lies at {1000 * rival.delay:.1f} ms, past {limit}; if the microphones "
                    "are that far apart, raise --max-delay-ms"
                )
            warnings += _background_warnings(total) + codec_warnings(recording, total.excerpt)
        return DelayResult(delay, confidence, at_limit, tuple(warnings), frames)


def _background_warnings(total: Observation) -> list[str]:
    if total.layers and total.is_foreground:
        steady_delay = float(total.layers.steady.peak_lags()) * total.layers.step
        return [total.layers.note(f" at {1000 * steady_delay:+.2f} ms")]
    return [SHARED_OR_AHEAD] if total.is_shared_noise else []


def check_options(
    window: float | None, hop: float | None, channels: tuple[int, int], track: bool
) -> None:
    """Refuse options that fit no recording."""
    if len(channels) != 2 or channels[0] == channels[1] or min(channels) < 0:
        raise TdenetError(f"channels must be two different numbers from 0 up, not {channels}")
    if track and window is None:
        raise TdenetError("a tracker needs a window")
    check_window(window, hop)
