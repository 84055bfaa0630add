"""Step 3: faults that no method should be blamed for: silent, inverted and identical channels."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.estimators.base import Evidence
from tdenet.ops.spectra import normalize
from tdenet.pipeline.statistics import PairStatistics, is_heard, sum_pair_spectra
from tdenet.scores import Search

# A method that hears under a tenth of the power is told of it. A lower limit would warn of bright
# sounds whose lower part is enough.
_MAX_UNHEARD_SHARE = 0.9
# Frames that each have their own delay vote on the polarity by a high power of their peak, so that
# the clear ones decide. Troughs must win by a factor. More frames than these only cost time.
_VOTE_POWER, _VOTE_FACTOR, _VOTING_FRAMES = 4, 2, 24


class ChannelStatus(NamedTuple):
    """What the checks found in a batch of clips."""

    heard: Tensor
    """`(clips, channels)`: whether each holds sound."""
    inverted: Tensor
    """`(clips, channels)`: whether each has the opposite polarity to most."""
    pairs: PairStatistics
    """Of each other channel with the reference, for `clips * (channels - 1)` pairs."""

    def max_confidence(self) -> Tensor:
        """`(clips,)`: the share of a confidence that the sound allows. A pure tone's is low."""
        return self._mean_over_pairs(self.pairs.max_confidence()).nan_to_num(1.0)

    def reflected_share(self) -> Tensor:
        """`(clips,)`: the share of what the channels have in common that no one delay explains."""
        return self._mean_over_pairs(self.pairs.reflected_share()).nan_to_num(0.0)

    def _mean_over_pairs(self, values: Tensor) -> Tensor:
        counts = (self.pairs.heard & ~self.pairs.identical).view(-1, self.heard.shape[1] - 1)
        return (values.view_as(counts) * counts).sum(-1) / counts.sum(-1)

    def warnings(
        self, numbers: Sequence[int], highest_frequency: float = math.inf, hears_level: bool = False
    ) -> list[str]:
        """What to tell the user of a batch of one, whose channels have these `numbers`.

        The method is deaf above `highest_frequency`. If it `hears_level`, it can tell apart
        channels that differ by a gain alone.
        """
        heard = self.heard[0].tolist()
        is_pair = len(heard) == 2
        if not self.pairs.heard.any():
            silent = "one or both channels are silent" if is_pair else "the rest are silent"
            return [f"fewer than two channels hold sound ({silent}), so there is nothing to find"]
        warnings = []
        if self.pairs.identical[self.pairs.heard].all() and not hears_level:
            warnings.append(
                "both channels are identical (mono saved as stereo), so the delay is 0"
                if is_pair
                else "all channels are identical, so every delay is 0"
            )
        warnings += self.polarity_warnings(numbers)
        warnings += [
            f"channel {number} is silent, and is left out"
            for number, has_sound in zip(numbers, heard, strict=True)
            if not has_sound
        ]
        if self.max_confidence() < 1:
            warnings.append("the sound is a pure tone, which fits several delays")
        unheard = self.pairs.power_share_above(highest_frequency)[self.pairs.heard].mean()
        if unheard > _MAX_UNHEARD_SHARE:
            warnings.append(
                f"the sound lies above {highest_frequency:g} Hz, where this method is deaf; "
                "use gcc-phat, or give its band"
            )
        return warnings

    def polarity_warnings(self, numbers: Sequence[int]) -> list[str]:
        """Those of `warnings` that name an inverted channel."""
        return [
            f"channel {number} has inverted polarity, which is allowed for"
            for number, is_inverted in zip(numbers, self.inverted[0].tolist(), strict=True)
            if is_inverted
        ]


class CheckedClips(NamedTuple):
    """A batch of clips that an estimator can take."""

    audio: Tensor
    """`(clips, channels, time)`, with the polarity put right."""
    normalised: Tensor
    """The same, with zero mean and unit power in each channel."""
    levels: list[float]
    """The RMS of each clip, which is 0 if under two channels hold sound."""
    sums: Evidence
    """Each clip's own `sum_pair_spectra`, as the channels are wired."""
    so_far: ChannelStatus
    """Of the recording up to the end of each clip."""

    def own_status(self) -> ChannelStatus:
        """Of each clip alone, but for the polarity."""
        pairs = PairStatistics(self.sums, self.so_far.pairs.search, self.so_far.pairs.inverted)
        return ChannelStatus(is_heard(self.normalised), self.so_far.inverted, pairs)


class ChannelChecker:
    """Checks the clips of one recording in order, by comparing each channel with a reference.

    Polarity is a matter of wiring, so it is judged on everything heard up to the end of a clip.
    The state is replaced and never changed in place, so a shallow copy can look ahead.
    """

    status: ChannelStatus
    """`so_far` of the latest clips."""

    def __init__(self, search: Search) -> None:
        self._search, self._reference = search, 0
        self._ever_heard: frozenset[int] = frozenset()
        self._totals, self._loudest = torch.tensor(0.0), 0.0

    def check(self, clips: Tensor) -> CheckedClips:
        """Take the next `(clips, channels, time)`."""
        normalised = normalize(clips)
        rms = _rms(clips, normalised)
        levels = [_clip_level(row) for row in rms]
        if not self._loudest and any(levels):
            first_with_sound = next(row for row, level in zip(rms, levels, strict=True) if level)
            self._reference = next(
                channel for channel, value in enumerate(first_with_sound) if value
            )
        reference_first = normalised.roll(-self._reference, 1) if self._reference else normalised
        sums = sum_pair_spectra(reference_first, self._search)

        pairs = PairStatistics(self._accumulate(sums, levels), self._search)
        heard_so_far = self._heard_so_far(rms, levels).to(clips.device)
        inverted = torch.zeros_like(heard_so_far)
        if pairs.inverted.any():
            inverted = self._inverted_channels(pairs, heard_so_far)
            clips, normalised = (correct_polarity(part, inverted) for part in (clips, normalised))
        self.status = ChannelStatus(heard_so_far, inverted, pairs)
        return CheckedClips(clips, normalised, levels, sums, self.status)

    def _heard_so_far(self, rms: list[list[float]], levels: list[float]) -> Tensor:
        """`(clips, channels)`: whether each has yet held sound together with another."""
        rows = []
        for row, level in zip(rms, levels, strict=True):
            self._ever_heard |= {channel for channel, value in enumerate(row) if value and level}
            rows.append([channel in self._ever_heard for channel in range(len(row))])
        return torch.tensor(rows)

    def _accumulate(self, sums: Evidence, levels: list[float]) -> Evidence:
        """What an `EvidenceSum` would hold after each clip, for all clips at once."""
        by_clip = [part.reshape(len(levels), -1) for part in sums]
        loudest = list(itertools.accumulate(levels, max, initial=self._loudest))[1:]
        scales = [[level, top or 1.0] for level, top in zip(levels, loudest, strict=True)]
        # Days of short windows need float64, which not every GPU has.
        weights, divisors = torch.tensor(scales, dtype=torch.float64).split(1, dim=1)
        totals = (torch.cat(by_clip, dim=1).cpu() * weights).cumsum(0) + self._totals
        self._totals, self._loudest = totals[-1], loudest[-1]
        parts = (totals / divisors).to(sums[0]).split([part.shape[1] for part in by_clip], dim=1)
        return tuple(total.reshape_as(part) for total, part in zip(parts, sums, strict=True))

    def _inverted_channels(self, pairs: PairStatistics, heard: Tensor) -> Tensor:
        """`(clips, channels)`. If most differ from the reference, it is the rest that are wrong."""
        differs = F.pad(pairs.inverted.view(len(heard), -1), (1, 0)).roll(self._reference, 1)
        most_differ = 2 * differs.sum(-1, keepdim=True) > heard.sum(-1, keepdim=True)
        return (differs ^ most_differ) & heard


def correct_polarity(clips: Tensor, inverted: Tensor) -> Tensor:
    """`(clips, channels, time)` with the sign changed where `(clips, channels)` is true."""
    return clips * (1 - 2 * inverted.to(clips.dtype))[..., None]


def channels_cancel(audio: Tensor) -> bool:
    """Whether the sum of `(channels, time)` has under half the power that unrelated ones give."""
    sum_power, powers = audio.sum(0).var(correction=0), audio.var(-1, correction=0)
    return bool(sum_power < powers.sum() / 2)


def check_unaligned_pair(frames: Tensor, search: Search) -> tuple[bool, bool]:
    """Whether a pair is inverted, and whether it is identical, from `(frames, 2, time)`.

    This is for recorders with clocks of their own. Their delay differs from frame to frame, so
    their spectra do not add up as `ChannelChecker` needs them to, and the frames vote.
    """
    voters = normalize(frames[:: max(len(frames) // _VOTING_FRAMES, 1)])
    pairs = PairStatistics(sum_pair_spectra(voters, search), search)
    against, for_inverted = (extreme.pow(_VOTE_POWER).sum() for extreme in pairs.extremes())
    is_identical = pairs.heard.any() & pairs.identical[pairs.heard].all()
    return bool(for_inverted > _VOTE_FACTOR * against), bool(is_identical)


def _rms(clips: Tensor, normalised: Tensor) -> list[list[float]]:
    """Of each channel of each clip: what normalising divided it by. Squares could overflow."""
    ranges = torch.stack(
        [clips.amax(-1), clips.amin(-1), normalised.amax(-1), normalised.amin(-1)], dim=-1
    )
    return [
        [(high - low) / (top - bottom) if top > bottom else 0.0 for high, low, top, bottom in clip]
        for clip in ranges.tolist()
    ]


def _clip_level(rms: list[float]) -> float:
    """The geometric mean over the channels that hold sound; 0 if under two do."""
    heard = [value for value in rms if value]
    return math.exp(sum(map(math.log, heard)) / len(heard)) if len(heard) > 1 else 0.0
