"""Tracking on audio that arrives block by block."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from tdenet.activity import FOREGROUND, PAIR_DELAYS_S
from tdenet.air import ROOM_TEMPERATURE_C, speed_of_sound
from tdenet.errors import AudioError, TdenetError
from tdenet.estimators import TrackNet
from tdenet.estimators.loading import DEFAULT_TRACKER, Method, load_estimator
from tdenet.heads.activity_map import ActivityMap, Detections
from tdenet.heads.source_tracker import SourceTracker
from tdenet.io.audio import check_rate
from tdenet.io.geometry import Mics, read_geometry
from tdenet.ops.correlation import Band
from tdenet.pipeline.activity import Activities, ActivityPipeline
from tdenet.pipeline.recording import Recording, as_samples
from tdenet.pipeline.run import MIN_DURATION
from tdenet.tasks.tracks.results import TrackedSource, TrackFrame, TracksResult
from tdenet.tasks.tracks.turns import TurnSummary

# The log-odds that a listed source is right are a line in the logarithm of its strength: the slope
# and the offset, fitted on the validation meetings, for tracknet and for gcc-phat.
_NETWORK_ODDS, _DISTRIBUTION_ODDS = (4.1, 5.6), (0.6, 1.3)


class TrackStream:
    """Takes blocks of any size, and gives what `track_sources` gives for the same audio.

    Args:
        rate: The sample rate in hertz.
        mics: A geometry file, a preset, or positions `(microphones, 3)` in metres.
        method: `tracknet`, or any other estimator, by name, by file or as a module.
        steady: Give steady sounds, such as a fan, a track too.
        on_sphere: The microphones lie on a rigid sphere, or are the ears of a head.
        elevation_deg: Search the azimuth alone, at this elevation.
        channels: The channel of each microphone, if those are not all of them in order.
        band: Use only these frequencies, as `(low, high)` in hertz. `tracknet` takes none.
        temperature_c: Of the air.
        speed: In place of a temperature, the speed of sound in metres a second.
        device: Where to compute; by default, where the estimator is.
    """

    def __init__(
        self,
        rate: float,
        *,
        mics: Mics,
        method: Method = DEFAULT_TRACKER,
        steady: bool = False,
        on_sphere: bool = False,
        elevation_deg: float | None = None,
        channels: Sequence[int] | None = None,
        band: Band | None = None,
        temperature_c: float = ROOM_TEMPERATURE_C,
        speed: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_rate(rate)
        self._rate, self._steady, self._channels = float(rate), steady, channels
        self._geometry = read_geometry(mics)
        estimator = load_estimator(method).to(device)
        is_network = isinstance(estimator, TrackNet)
        self._head = _activity_map(
            tuple(map(tuple, self._geometry.positions)),
            estimator.device,
            speed=speed_of_sound(temperature_c, speed),
            elevation_deg=elevation_deg,
            on_sphere=on_sphere or self._geometry.on_sphere,
            max_pair_delay=PAIR_DELAYS_S[1] if is_network else math.inf,
        )
        self._odds = _NETWORK_ODDS if is_network else _DISTRIBUTION_ODDS
        self._pipeline = ActivityPipeline(estimator, self._head, self._rate, band)
        self._tracker = SourceTracker(self._head.measured_axes, self._pipeline.step)
        self._summary = TurnSummary(self._describe)
        self._recording: Recording | None = None
        self._input_channels: int | None = None
        self._has_ended = self._was_mirrored = False

    def push(self, block: Tensor | np.ndarray) -> list[TrackFrame]:
        """Take the next `(channels, time)` samples, and return the frames that they complete."""
        if self._has_ended:
            raise TdenetError("the stream has ended; make a new one")
        samples = as_samples(block, self._input_channels)
        if not samples.numel():
            return []
        if self._recording is None:
            self._begin(Recording(None, self._rate, tuple(range(len(samples))), iter(())))
        assert self._recording
        self._input_channels = len(samples)
        # This makes a copy, which is needed since callers reuse their buffers.
        return self._to_frames(self._pipeline.push(self._recording.chosen_channels(samples)))

    def finish(self) -> TracksResult:
        """End the stream. The result has every turn, and only the frames not yet returned."""
        if self._recording is None:
            raise AudioError("the audio is empty: nothing has been pushed")
        if (seconds := self._pipeline.seconds) < max(self._pipeline.step, MIN_DURATION):
            raise self._recording.error(
                f"is too short: {1000 * seconds:.1f} ms, and a frame of tracks takes "
                f"{1000 * self._pipeline.step:.0f} ms"
            )
        frames = [] if self._has_ended else self._to_frames(self._pipeline.finish())
        self._has_ended = True
        warnings = self._head.ambiguities + self._pipeline.warnings(self._recording.channel_numbers)
        if self._was_mirrored:
            warnings.append(
                "the microphones that are left cannot tell a source from its mirror image, so both "
                "may be listed, each with half the confidence"
            )
        return TracksResult(self._summary.turns(), tuple(frames), tuple(warnings))

    def _begin(self, recording: Recording) -> None:
        """Take the names, the channels and the start of the blocks to come from `recording`."""
        self._recording = recording.pick_microphones(self._geometry, self._channels)
        self._input_channels = recording.channels

    @torch.inference_mode()
    def _to_frames(self, batches: Iterable[Activities]) -> list[TrackFrame]:
        frames = []
        for times, activity, heard in batches:
            wanted = activity.amax(2) if self._steady else activity[:, :, FOREGROUND]
            columns = times, self._head.is_mirrored(heard), *self._head(wanted, heard)
            for time, is_mirrored, *detections in zip(*columns, strict=True):
                frames.append(self._to_frame(time, Detections(*detections), is_mirrored))
        return frames

    def _to_frame(self, seconds: float, detections: Detections, is_mirrored: bool) -> TrackFrame:
        assert self._recording
        time, step = self._recording.start + seconds, self._pipeline.step
        slope, offset = self._odds
        sources = []
        for track, position, strength in self._tracker.update(detections):
            direction = self._head.direction_at(position)
            confidence = 1 / (1 + math.exp(-offset - slope * math.log(strength)))
            if is_mirrored:
                confidence, self._was_mirrored = confidence / 2, True
            sources.append(self._describe(track, direction, confidence))
            self._summary.add(time - step / 2, time + step / 2, sources[-1], direction)
        return TrackFrame(time, step, tuple(sources))

    def _describe(self, track: int, direction: np.ndarray, confidence: float) -> TrackedSource:
        azimuth, elevation = self._head.angles_of(direction)
        is_pair = len(self._head.offsets) == 2
        of_pair = self._head.lateral_angle_and_delay(direction) if is_pair else ()
        return TrackedSource(track, azimuth, elevation, confidence, *of_pair)


@functools.lru_cache(maxsize=1)  # Its table takes longer to build than a short file to track.
def _activity_map(
    positions: tuple[tuple[float, ...], ...], device: torch.device, **options: object
) -> ActivityMap:
    return ActivityMap(np.array(positions), **options).to(device)  # type: ignore[arg-type]
