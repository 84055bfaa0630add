"""Finds a microphone that gives only its own noise, from the activities of a tracker's pairs."""

import numpy as np
import torch
from torch import Tensor

# These constants were set by hand and not tuned. They leave no working channel out in the tests.
# A frame tests a channel if the median pair without that channel has a peak of this activity.
_MIN_ACTIVITY = 0.5
# A channel fails such a frame if even its best pair stays under this share of that peak.
_MAX_SHARE = 0.3
# Each failure adds one to a channel's count, up to twice this, and a pass takes two off. At this
# count it is left out. Fewer risk dropping a shadowed microphone; more lose the first words.
_FAILURES = 5
_PASS_CREDIT = 2


class DeafChannelFinder:
    """A channel is deaf while the others keep sharing a sound, and it shares that with none.

    Its pairs would veto every source. It comes back within three frames in which it hears again.
    """

    def __init__(self, pairs: Tensor, channels: int) -> None:
        has_channel = (pairs.cpu().numpy() == np.arange(channels)[:, None, None]).any(-1)
        # With one pair, the fault could be the partner's.
        self._tested = np.flatnonzero((has_channel.sum(1) > 1) & ~has_channel.all(1))
        self._has_channel = has_channel[self._tested]
        self._counts = np.zeros(len(self._tested), int)
        self.ever_deaf: set[int] = set()
        """The channels that were left out in any frame."""

    def working_pairs(self, activity: Tensor, heard: Tensor) -> Tensor:
        """`heard` `(frames, pairs)` less the deaf channels' pairs, by the next frames' activity."""
        if not len(self._tested):
            return heard
        peaks = (activity.flatten(2).amax(-1) * heard)[:, None].cpu()
        has_channel = torch.from_numpy(self._has_channel)
        own = (peaks * has_channel).amax(-1).numpy()
        others = peaks.where(~has_channel, torch.nan).nanmedian(-1).values.numpy()
        is_tested = (others > _MIN_ACTIVITY) & (own > 0)  # A silent channel is left out already.
        changes = np.where(own < _MAX_SHARE * others, 1, -_PASS_CREDIT) * is_tested

        is_deaf = np.empty(changes.shape, bool)
        for frame, change in enumerate(changes):
            self._counts = (self._counts + change).clip(0, 2 * _FAILURES)
            is_deaf[frame] = self._counts >= _FAILURES
        self.ever_deaf.update(self._tested[is_deaf.any(0)].tolist())
        return heard & ~torch.from_numpy(is_deaf @ self._has_channel).to(heard.device)
