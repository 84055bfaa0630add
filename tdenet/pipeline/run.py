"""The steps in order: blocks of audio are pushed in, and evidence for a head comes out."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Literal, NamedTuple, TypeVar

from torch import Tensor

from tdenet.errors import TdenetError
from tdenet.estimators.base import Evidence
from tdenet.pipeline.accumulate import EvidenceSum, PieceSum, loudest_excerpt
from tdenet.pipeline.background import BackgroundSplit, Layers, can_split
from tdenet.pipeline.checks import ChannelChecker, ChannelStatus, correct_polarity
from tdenet.pipeline.frames import Framer, piece_framer
from tdenet.pipeline.pairs import Scorer
from tdenet.pipeline.recording import Recording
from tdenet.pipeline.statistics import PairStatistics, is_heard

MIN_DURATION = 0.008  # In seconds: a few times the usual search, and a period of a low voice.
# In seconds. A window is held in memory whole, and each hop costs a run of the estimator.
MAX_WINDOW, MIN_HOP = 60.0, 0.001

FrameT = TypeVar("FrameT")
Background = Literal["steady", "shared"]
"""A steady sound of any kind, or only one that reaches all channels at once."""


class Observation(NamedTuple):
    """All that a head needs of a batch of windows, or of a whole recording as a batch of one."""

    times: list[float]
    """The centre of each, in seconds of the input."""
    evidence: Evidence
    status: ChannelStatus
    is_whole: bool = False
    warnings: tuple[str, ...] = ()
    """About the channels, for a whole recording only, as are the rest."""
    excerpt: Tensor | None = None
    """`(channels, time)`: a few loud seconds of what was scored, for checks that are made once."""
    layers: Layers | None = None
    """If a background was looked for, and the recording is long enough to show one."""
    is_foreground: bool = False
    """Whether the steady layer was left out of the evidence."""

    @property
    def is_shared_noise(self) -> bool:
        """Whether all that was heard is steady, and reaches the channels at once."""
        layers = self.layers
        return layers is not None and layers.is_shared_noise and not layers.has_foreground


class Pipeline(Generic[FrameT]):
    """Takes the blocks of `recording` through the checks and `scorer`, in constant memory.

    The recording as a whole is cut into long pieces, whose evidence adds up. With `window`, it is
    also cut into windows of that many seconds, every `hop`. Those go to `to_frames` in batches.
    Nothing depends on how the audio is divided into blocks.

    The whole recording's evidence leaves out the background that `ignore` names, where that could
    outvote a sound that comes and goes. Windows keep it.
    """

    def __init__(
        self,
        recording: Recording,
        scorer: Scorer,
        to_frames: Callable[[Observation], list[FrameT]],
        window: float | None = None,
        hop: float | None = None,
        *,
        ignore: Background | None = None,
    ) -> None:
        self.recording, self._scorer, self._to_frames = recording, scorer, to_frames
        self._device, self._ignore = scorer.device, ignore
        # Only the end shows whether the pieces that hold nothing but a steady sound should count.
        self._steady_sum = self._foreground_sum = PieceSum()
        self._layers: Layers | None = None
        self._piece_count = 0
        self._pieces = piece_framer(scorer.search, recording.channels)
        self._piece_checker = ChannelChecker(scorer.search)
        # Windows that do not wait for the end of their piece have a checker of their own.
        self._window_checker = ChannelChecker(scorer.search)
        self._windows = None
        if window is not None:
            rate = recording.rate
            self._windows = Framer(round(window * rate), round((hop or window) * rate))

    def push(self, block: Tensor) -> list[FrameT]:
        """Take the next `(channels, time)`, and return the frames that it completes."""
        block = block.to(self._device)
        for piece in self._pieces.push(block):
            self._add(piece)
        return list(self._frames(block))

    def total(self) -> Observation:
        """Everything pushed so far. More may be pushed."""
        ended = copy.copy(self)
        ended._piece_checker = copy.copy(self._piece_checker)
        ended._add(self._pieces.rest())
        return ended._observe_whole()

    def run(
        self, on_frame: Callable[[FrameT], None] | None = None, *, look_ahead: bool = True
    ) -> tuple[Observation, tuple[FrameT, ...] | None]:
        """Take the whole recording. Return its `total`, and its frames if there is a window.

        With `look_ahead`, windows wait for the checks of their piece, so that the first ones too
        get their polarity from seconds of sound. They never keep `on_frame` waiting on live audio.
        """
        frames: list[FrameT] = []

        def keep(new_frames: Iterable[FrameT]) -> None:
            for frame in new_frames:
                frames.append(frame)
                if on_frame:
                    on_frame(frame)

        if look_ahead and not (on_frame and self.recording.is_live):
            for piece in self._pieces.cut(self.recording.blocks):
                keep(self._frames(self._add(piece), self._piece_checker.status))
            total = self._observe_whole()
        else:
            for block in self.recording.blocks:
                keep(self.push(block))
            total = self.total()
        if self._windows is None:
            return total, None
        if not frames:  # The recording is shorter than one window, and so is its own.
            keep(self._to_frames(total))
        return total, tuple(frames)

    def _add(self, piece: Tensor) -> Tensor:
        """Check and score `(channels, time)`, and return it with the polarity put right."""
        seconds = piece.shape[-1] / self.recording.rate
        if seconds < MIN_DURATION:  # Only a recording's sole piece can be.
            cause = f"is too short: {1000 * seconds:.1f} ms" if seconds else "is empty"
            raise self.recording.error(
                f"{cause}, and a delay needs at least {1000 * MIN_DURATION:g} ms"
            )
        piece = piece.to(self._device)
        audio, is_steady = self._without_background(piece)
        checked = self._piece_checker.check(audio[None])
        [level] = checked.levels
        if level or not self._piece_count:  # Silence adds nothing, so it is not worth scoring.
            weight = level if self._scorer.weighs_by_level else float(level > 0)
            added = PieceSum(
                EvidenceSum(self._scorer.gather(checked.audio, checked.normalised), weight),
                EvidenceSum(checked.sums, level),
                loudest_excerpt(checked.audio[0], self._scorer.search),
            )
            if is_steady:
                self._steady_sum = self._steady_sum.plus(added)
            else:
                self._foreground_sum = self._foreground_sum.plus(added)
        self._piece_count += 1
        if audio is piece:
            return checked.audio[0]
        return correct_polarity(piece[None], checked.so_far.inverted)[0]

    def _without_background(self, piece: Tensor) -> tuple[Tensor, bool]:
        """What to score of `(channels, time)`, and whether it holds a steady sound alone."""
        search = self._scorer.search
        if not (self._ignore and can_split(piece.shape[-1], search)):
            return piece, False
        split = BackgroundSplit(piece, search)
        layers = split.layers()
        self._layers = self._layers + layers if self._layers else layers
        if self._is_ignored(layers):
            return split.foreground(seed=self._piece_count), False
        return piece, not layers.has_foreground

    def _is_ignored(self, layers: Layers) -> bool:
        return layers.are_rivals and (self._ignore == "steady" or layers.is_shared_noise)

    def _observe_whole(self) -> Observation:
        recording, scorer, status = self.recording, self._scorer, self._piece_checker.status
        centre = recording.start + self._pieces.samples / recording.rate / 2
        layers, total = self._layers, self._foreground_sum
        is_foreground = bool(layers and total.spectra.loudest and self._is_ignored(layers))
        if is_foreground:
            pairs = PairStatistics(total.spectra.evidence, scorer.search, status.pairs.inverted)
            status = status._replace(pairs=pairs)
        else:
            total = total.plus(self._steady_sum)
        warnings = status.warnings(
            recording.channel_numbers, scorer.highest_frequency, scorer.hears_level
        )
        return Observation(
            [centre],
            total.scored.evidence,
            status,
            is_whole=True,
            warnings=tuple(warnings),
            excerpt=total.excerpt,
            layers=layers,
            is_foreground=is_foreground,
        )

    def _frames(self, block: Tensor, checked: ChannelStatus | None = None) -> Iterator[FrameT]:
        """Those that `block` completes. `checked` is its status, if it has been through `_add`."""
        if (framer := self._windows) is None:
            return
        first_number = framer.count
        windows = framer.push(block)
        starts = [number * framer.hop for number in range(first_number, framer.count)]
        rate, start_time = self.recording.rate, self.recording.start
        times = [start_time + (start + framer.length / 2) / rate for start in starts]
        size = self._scorer.batch_size(len(block), framer.length)
        for first in range(0, len(windows), size):
            batch = windows[first : first + size]
            if checked:
                evidence = self._scorer.gather(batch)
                status = checked._replace(heard=is_heard(batch))
            else:
                clips = self._window_checker.check(batch)
                evidence = self._scorer.gather(clips.audio, clips.normalised)
                status = clips.own_status()
            yield from self._to_frames(Observation(times[first : first + size], evidence, status))


def check_window(window: float | None, hop: float | None) -> None:
    """Refuse a window or a hop, in seconds, that fits no recording."""
    if window is None and hop is not None:
        raise TdenetError("a hop needs a window")
    if window is not None and not MIN_DURATION <= window <= MAX_WINDOW:
        raise TdenetError(f"the window must be {MIN_DURATION} to {MAX_WINDOW:g} s, not {window:g}")
    if hop is not None and not MIN_HOP <= hop < math.inf:
        raise TdenetError(f"the hop must be at least {MIN_HOP} s, not {hop:g}")
