"""The steps in order: blocks of audio are pushed in, and evidence for a head comes out."""

import copy
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from tdenet.errors import TdenetError
from tdenet.estimators.base import Evidence
from tdenet.pipeline.accumulate import EvidenceSum
from tdenet.pipeline.checks import ChannelChecker, ChannelStatus
from tdenet.pipeline.frames import Framer, piece_framer
from tdenet.pipeline.pairs import Scorer
from tdenet.pipeline.recording import Recording

MIN_DURATION = 0.008  # In seconds: a few times the usual search, and a period of a low voice.
# In seconds. A window is held in memory whole, and each hop costs a run of the estimator.
MAX_WINDOW, MIN_HOP = 60.0, 0.001

FrameT = TypeVar("FrameT")


class Observation(NamedTuple):
    """All that a head needs of a batch of windows, or of a whole recording as a batch of one."""

    times: list[float]
    """The centre of each, in seconds of the input."""
    evidence: Evidence
    status: ChannelStatus


class Pipeline(Generic[FrameT]):
    """Takes the blocks of `recording` through the checks and `scorer`, in constant memory.

    The recording as a whole is cut into long pieces, whose evidence adds up. With `window`, it is
    also cut into windows of that many seconds, every `hop`. Those go to `to_frames` as soon as they
    are complete. Nothing depends on how the audio is divided into blocks.
    """

    def __init__(
        self,
        recording: Recording,
        scorer: Scorer,
        to_frames: Callable[[Observation], list[FrameT]],
        window: float | None = None,
        hop: float | None = None,
    ) -> None:
        self.recording, self._scorer, self._to_frames = recording, scorer, to_frames
        self._device, self._samples = scorer.device, 0
        self._pieces = piece_framer(scorer.search, recording.channels)
        self._piece_checker = ChannelChecker(scorer.search)
        self._sum = EvidenceSum()
        # A window cannot wait for the end of its piece, so windows have a checker of their own.
        self._window_checker = ChannelChecker(scorer.search)
        self._windows = None
        if window is not None:
            rate = recording.rate
            self._windows = Framer(round(window * rate), round((hop or window) * rate))

    def push(self, block: Tensor) -> list[FrameT]:
        """Take the next `(channels, time)`, and return the frames that it completes."""
        block = block.to(self._device)
        self._samples += block.shape[-1]
        for piece in self._pieces.push(block):
            self._sum = self._sum_with(piece, self._piece_checker)
        return self._push_windows(self._windows, block) if self._windows else []

    def total(self) -> tuple[Observation, list[str]]:
        """Everything pushed so far, and the warnings about its channels. More may be pushed."""
        seconds = self._samples / self.recording.rate
        if seconds < MIN_DURATION:
            cause = f"is too short: {1000 * seconds:.1f} ms" if seconds else "is empty"
            raise self.recording.error(
                f"{cause}, and at least {1000 * MIN_DURATION:g} ms is needed"
            )
        checker = copy.copy(self._piece_checker)
        evidence = self._sum_with(self._pieces.rest(), checker).evidence
        status = checker.status()
        warnings = status.warnings(
            self.recording.channel_numbers, self._scorer.highest_frequency, self._scorer.hears_level
        )
        return Observation([self.recording.start + seconds / 2], evidence, status), warnings

    def run(
        self, on_frame: Callable[[FrameT], None] | None = None
    ) -> tuple[Observation, list[str], tuple[FrameT, ...] | None]:
        """Push the whole recording. Return its `total`, and its frames if there is a window."""
        frames: list[FrameT] = []

        def keep(new_frames: list[FrameT]) -> None:
            frames.extend(new_frames)
            if on_frame:
                for frame in new_frames:
                    on_frame(frame)

        for block in self.recording.blocks:
            keep(self.push(block))
        total, warnings = self.total()
        if self._windows is None:
            return total, warnings, None
        if not frames:  # The recording is shorter than one window, and so is its own.
            keep(self._to_frames(total))
        return total, warnings, tuple(frames)

    def _sum_with(self, piece: Tensor, checker: ChannelChecker) -> EvidenceSum:
        audio, [level], _ = checker.check(piece[None])
        if not level and self._sum.evidence:  # Silence adds nothing, so it is not worth scoring.
            return self._sum
        weight = level if self._scorer.weighs_by_level else float(level > 0)
        return self._sum.plus(self._scorer.gather(audio), weight)

    def _push_windows(self, framer: Framer, block: Tensor) -> list[FrameT]:
        first_number = framer.count
        windows = framer.push(block)
        starts = [number * framer.hop for number in range(first_number, framer.count)]
        rate, start_time = self.recording.rate, self.recording.start
        times = [start_time + (start + framer.length / 2) / rate for start in starts]
        size = self._scorer.batch_size(len(block), framer.length)
        frames = []
        for first in range(0, len(windows), size):
            batch = slice(first, first + size)
            audio, _, status = self._window_checker.check(windows[batch])
            frames += self._to_frames(Observation(times[batch], self._scorer.gather(audio), status))
        return frames


def check_window(window: float | None, hop: float | None) -> None:
    """Refuse a window or a hop, in seconds, that fits no recording."""
    if window is None and hop is not None:
        raise TdenetError("a hop needs a window")
    if window is not None and not MIN_DURATION <= window <= MAX_WINDOW:
        raise TdenetError(f"the window must be {MIN_DURATION} to {MAX_WINDOW:g} s, not {window:g}")
    if hop is not None and not MIN_HOP <= hop < math.inf:
        raise TdenetError(f"the hop must be at least {MIN_HOP} s, not {hop:g}")
