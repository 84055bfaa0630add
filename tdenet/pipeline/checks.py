"""Step 3: faults that no method should be blamed for: silent, inverted and identical channels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.ops.spectra import normalize
from tdenet.pipeline.accumulate import EvidenceSum
from tdenet.pipeline.frames import batch_size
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
        counts = (self.pairs.heard & ~self.pairs.identical).view(len(self.heard), -1)
        limits = self.pairs.max_confidence().view_as(counts)
        return ((limits * counts).sum(-1) / counts.sum(-1)).nan_to_num(1.0)

    def warnings(
        self, numbers: Sequence[int], highest_frequency: float = math.inf, hears_level: bool = False
    ) -> list[str]:
        """What to tell the user of a batch of one, whose channels have these `numbers`.

        The method is deaf above `highest_frequency`. If it `hears_level`, it can tell apart
        channels that differ by a gain alone.
        """
        heard = self.heard[0].tolist()
        if sum(heard) < 2:
            return ["all channels, or all but one, are silent, so there is nothing to find"]
        warnings = []
        if self.pairs.identical[self.pairs.heard].all() and not hears_level:
            warnings.append("the channels are identical (copies of mono), so every delay is 0")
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
                "give its band, or use gcc-phat"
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
    levels: list[float]
    """The RMS of each clip, which is 0 if under two channels hold sound."""
    status: ChannelStatus


class ChannelChecker:
    """Checks the clips of one recording in order, by comparing each channel with a reference.

    Polarity is a matter of wiring, so it is judged on everything heard up to the end of a clip.
    The state is replaced and never changed in place, so a shallow copy can look ahead.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._sum = EvidenceSum()
        self._reference = 0
        self._ever_heard = torch.tensor(False)

    def check(self, clips: Tensor) -> CheckedClips:
        """Take the next `(clips, channels, time)`."""
        normalised = normalize(clips)
        heard = is_heard(normalised)
        levels = _clip_levels(clips, normalised, heard)
        if not self._sum.loudest and any(levels):
            first_with_sound = next(row for row, level in enumerate(levels) if level)
            self._reference = int(heard[first_with_sound].int().argmax())
        sums = self._sum_spectra(normalised)

        so_far = PairStatistics(self._accumulate(sums, levels), self._search)
        heard_so_far = (heard.cumsum(0) > 0) | self._ever_heard
        self._ever_heard = heard_so_far[-1]
        inverted = self._inverted_channels(so_far, heard_so_far)
        status = ChannelStatus(heard, inverted, PairStatistics(sums, self._search, so_far.inverted))
        return CheckedClips(correct_polarity(clips, inverted), levels, status)

    def status(self) -> ChannelStatus:
        """Of all the clips so far, as a batch of one."""
        heard = self._ever_heard[None]
        sums = tuple(part.float().to(heard.device) for part in self._sum.evidence)
        pairs = PairStatistics(sums, self._search)
        return ChannelStatus(heard, self._inverted_channels(pairs, heard), pairs)

    def _others(self, channels: int) -> list[int]:
        return [channel for channel in range(channels) if channel != self._reference]

    def _sum_spectra(self, normalised: Tensor) -> Evidence:
        """The sums `(clips * (channels - 1), ...)` of each other channel with the reference."""
        others = normalised[:, self._others(normalised.shape[1])]
        reference = normalised[:, self._reference, None].expand_as(others)
        pairs = torch.stack([reference, others], dim=2).flatten(0, 1)
        size = batch_size(2, max(pairs.shape[-1], self._search.min_frame_length))
        parts = [sum_pair_spectra(batch, self._search) for batch in pairs.split(size)]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    def _accumulate(self, sums: Evidence, levels: list[float]) -> Evidence:
        """Add each clip in turn, and return the totals after each, in the shape of `sums`."""
        # Days of short windows need float64, which not every GPU has.
        by_clip = [part.cpu().double().chunk(len(levels)) for part in sums]
        totals = []
        for clip_sums, level in zip(zip(*by_clip, strict=True), levels, strict=True):
            self._sum = self._sum.plus(clip_sums, level)
            totals.append(self._sum.evidence)
        return tuple(torch.cat(parts).float().to(sums[0]) for parts in zip(*totals, strict=True))

    def _inverted_channels(self, pairs: PairStatistics, heard: Tensor) -> Tensor:
        """`(clips, channels)`. If most differ from the reference, it is the rest that are wrong."""
        differs = torch.zeros_like(heard)
        differs[:, self._others(heard.shape[1])] = pairs.inverted.view(len(heard), -1)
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
    for_inverted, against = pairs.trough.pow(_VOTE_POWER).sum(), pairs.peak.pow(_VOTE_POWER).sum()
    is_identical = pairs.heard.any() & pairs.identical[pairs.heard].all()
    return bool(for_inverted > _VOTE_FACTOR * against), bool(is_identical)


def _clip_levels(clips: Tensor, normalised: Tensor, heard: Tensor) -> list[float]:
    """The geometric mean of the RMS of the channels that hold sound; 0 if under two do."""
    # The product with the normalised wave is the RMS, without squares that could overflow.
    rms = ((clips - clips.mean(-1, keepdim=True)) * normalised).mean(-1).abs()
    log_rms = rms.where(heard, 1.0).cpu().double().log()
    counts = heard.sum(-1).cpu()
    levels: list[float] = (log_rms.sum(-1) / counts).exp().where(counts > 1, 0.0).tolist()
    return levels
