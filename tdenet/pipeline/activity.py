"""The way for a tracker: blocks of audio are pushed in, and each frame's activities come out."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.activity import FRAME, RATE, lag_shares, peak_width
from tdenet.errors import TdenetError
from tdenet.estimators import Estimator, TrackNet
from tdenet.heads.activity_map import ActivityMap
from tdenet.ops.correlation import Band
from tdenet.ops.filters import rate_ratio
from tdenet.pipeline.checks import ChannelChecker, correct_polarity
from tdenet.pipeline.deaf_channels import DeafChannelFinder
from tdenet.pipeline.frames import Framer, Resampler
from tdenet.pipeline.pairs import PairScorer
from tdenet.pipeline.run import MIN_DURATION
from tdenet.pipeline.statistics import is_heard
from tdenet.scores import DelayScores, Search, check_finite

# A frame's window is itself and its two neighbours, so an answer comes 96 ms after its moment.
_WINDOW_FRAMES = 3
# Frames times pairs in one call. More saves Python's overhead; fewer stay in the processor's cache.
_BATCH_PAIR_FRAMES = 192
# The wiring is checked on pieces of this length, and put right from then on. It does not change,
# so after this many pieces with sound, only one in so many is checked. All would cost a tenth more.
_CHECKED_S, _FIRST_CHECKS, _CHECK_STRIDE = 1.0, 3, 8
_RESAMPLED_S = 0.008  # At a time, which a live answer has to wait for.

# How a distribution becomes an activity. Chosen by F1 of gcc-phat on the validation meetings.
# It counts by half where its peak is this many nats above its median, which chance seldom reaches.
_PEAK_NATS = 4.0
# A distribution shows one source at a time, so an activity fades by this factor a frame. Slower
# would list a source for over half a second into its pause.
_HOLD = 0.85
# A window counts by half as foreground this far above the quietest of the last three seconds.
_ABOVE_FLOOR_DB, _FLOOR_FRAMES = 2.0, 47


class Activities(NamedTuple):
    """A batch of frames."""

    times: list[float]
    """The moment that each describes, in seconds from the first sample."""
    activity: Tensor
    """`(frames, pairs, 2, LAGS)`"""
    heard: Tensor
    """`(frames, pairs)`: whether both channels hold sound, and neither is deaf."""


class ActivityPipeline:
    """Runs any estimator on the pairs of `head`, in constant memory.

    Nothing depends on how the audio is divided into blocks.
    """

    def __init__(
        self, estimator: Estimator, head: ActivityMap, rate: float, band: Band | None = None
    ) -> None:
        self._head, self._rate = head, rate
        self._score: _NetworkActivity | _DistributionActivity
        self._resampler = None
        if isinstance(estimator, TrackNet):
            if band:
                raise TdenetError(
                    "tracknet chooses its own frequencies; a band needs another method"
                )
            self._score = _NetworkActivity(estimator, head)
            hop, frame_rate = FRAME, float(rate * rate_ratio(rate, RATE))
            if rate != frame_rate:
                self._resampler = Resampler(rate, RATE, round(_RESAMPLED_S * rate))
        else:
            self._score = _DistributionActivity(estimator, head, rate, band)
            hop, frame_rate = round(FRAME / RATE * rate), rate
        self.step = hop / frame_rate
        """The seconds from one frame to the next."""
        self._windows = Framer(_WINDOW_FRAMES * hop, hop)
        channels = len(head.offsets)
        self._silence = head.offsets.new_zeros(channels, 1)
        self._windows.push(self._silence.expand(-1, (_WINDOW_FRAMES - 1) * hop))

        search = Search(rate, head.max_delay, band)
        piece_length = max(round(_CHECKED_S * rate), search.min_frame_length)
        self._pieces, self._checker = Framer(piece_length, piece_length), ChannelChecker(search)
        self._inverted, self._checks_with_sound = self._silence.T.bool(), 0
        self._deaf = DeafChannelFinder(head.pairs, channels)

    @property
    def seconds(self) -> float:
        """Of the audio that was pushed."""
        return self._pieces.samples / self._rate

    def push(self, block: Tensor) -> Iterator[Activities]:
        """Take the next `(channels, time)`, and yield the frames that it completes."""
        yield from self._frames(self._corrected(block.to(self._silence.device)))

    def finish(self) -> Iterator[Activities]:
        """Yield the last frames, which were waiting for what follows them."""
        rest = self._pieces.rest()
        if rest.shape[-1] >= MIN_DURATION * self._rate:
            self._check(rest[None])
        yield from self._frames(self._silence.expand(-1, round(3 * self.step * self._rate)))

    def warnings(self, channel_numbers: tuple[int, ...]) -> list[str]:
        """About the channels, after `finish`."""
        warnings = self._checker.status.warnings(channel_numbers, self._score.highest_frequency)
        return warnings + [
            f"channel {channel_numbers[channel]} misses sound that the others share, as a broken "
            "microphone would, and is left out while it does"
            for channel in sorted(self._deaf.ever_deaf)
        ]

    def _corrected(self, block: Tensor) -> Tensor:
        """`block` with the polarity that the pieces before each of its samples call for."""
        parts, length = [block[:, :0]], self._pieces.length
        while block.shape[-1]:
            part, block = block.tensor_split([length - self._pieces.samples % length], dim=-1)
            parts.append(correct_polarity(part[None], self._inverted)[0])
            if len(piece := self._pieces.push(part)):
                self._check(piece)
        return torch.cat(parts, dim=-1)

    def _check(self, piece: Tensor) -> None:
        if self._checks_with_sound < _FIRST_CHECKS or self._pieces.count % _CHECK_STRIDE == 0:
            checked = self._checker.check(piece)
            self._inverted = checked.so_far.inverted
            self._checks_with_sound += checked.levels[0] > 0

    def _frames(self, block: Tensor) -> Iterator[Activities]:
        number = self._windows.count - 1  # The first window's middle lies before the audio.
        windows = self._windows.push(self._resampler.push(block) if self._resampler else block)
        size = max(_BATCH_PAIR_FRAMES // len(self._head.pairs), 1)
        for first in range(0, len(windows), size):
            batch = windows[first : first + size]
            activity, heard = self._score(batch), is_heard(batch)[:, self._head.pairs].all(-1)
            heard = self._deaf.working_pairs(activity, heard)
            times = [(number + first + row + 0.5) * self.step for row in range(len(batch))]
            if kept := [row for row, time in enumerate(times) if 0 < time < self.seconds]:
                rows = slice(kept[0], kept[-1] + 1)
                yield Activities(times[rows], activity[rows], heard[rows])


class _NetworkActivity:
    """An estimator that gives activities itself."""

    def __init__(self, network: TrackNet, head: ActivityMap) -> None:
        self._network, self._head = network, head
        self._state: Tensor | None = None
        self.highest_frequency = network.highest_frequency()

    def __call__(self, windows: Tensor) -> Tensor:
        """`(frames, pairs, 2, LAGS)` from windows `(frames, channels, time)`."""
        news = windows[..., -FRAME:].transpose(0, 1).flatten(1)
        pairs = news.index_select(0, self._head.pairs.flatten()).unflatten(0, (-1, 2))
        logits, self._state = self._network.step(pairs, self._head.max_delays, self._state)
        check_finite(logits)
        return logits.transpose(0, 1).sigmoid()


class _DistributionActivity:
    """An estimator that scores each window on its own, for one source."""

    def __init__(
        self, estimator: Estimator, head: ActivityMap, rate: float, band: Band | None
    ) -> None:
        self._scorer, self._head = PairScorer.for_array(estimator, head, rate, band), head
        self.highest_frequency = self._scorer.highest_frequency
        self._kernels: Tensor | None = None
        self._levels_db: deque[float] = deque(maxlen=_FLOOR_FRAMES)
        self._windows_seen = 0
        self._last = head.offsets.new_zeros(())

    def __call__(self, windows: Tensor) -> Tensor:
        """`(frames, pairs, 2, LAGS)` from windows `(frames, channels, time)`."""
        pairs = windows[:, self._head.pairs].flatten(0, 1)
        scores = self._scorer.score_pairs(self._scorer.gather(pairs))
        check_finite(scores.log_probs)
        log_probs = scores.log_probs.unflatten(0, (len(windows), -1))
        height = log_probs.amax(-1) - log_probs.median(-1).values
        nearby = torch.einsum("fpd,pdl->fpl", log_probs.exp(), self._gaussians(scores))
        activity = nearby * torch.sigmoid(2 * (height - _PEAK_NATS))[..., None]

        frames = []
        for found, level in zip(activity, windows.std(-1).mean(-1).tolist(), strict=True):
            rows = torch.stack([self._foreground_share(level) * found, found], dim=1)
            self._last = rows.maximum(_HOLD * self._last)
            frames.append(self._last)
        return torch.stack(frames)

    def _foreground_share(self, level: float) -> float:
        """From 0 to 1, for the next window's RMS."""
        self._windows_seen += 1
        if self._windows_seen < _WINDOW_FRAMES:  # It reaches back to before the audio.
            return 0.0
        self._levels_db.append(20 * math.log10(level + 1e-30))
        excess_db = self._levels_db[-1] - min(self._levels_db)
        return 1 / (1 + math.exp(3 * (_ABOVE_FLOOR_DB - excess_db)))

    def _gaussians(self, scores: DelayScores) -> Tensor:
        """`(pairs, delays, LAGS)`: the activity that a sure source at each delay makes."""
        if self._kernels is None:
            max_delays = self._head.max_delays[:, None, None]
            distances = scores.lags[:, None] / max_delays - lag_shares(max_delays.device)
            self._kernels = (-(distances / peak_width(max_delays)).square() / 2).exp()
        return self._kernels
