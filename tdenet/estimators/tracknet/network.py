"""TrackNet's three parts as one estimator, with all that they remember in one state vector."""

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from tdenet.activity import FRAME, LAG_STEP, PAIR_DELAYS_S, RATE, SPAN
from tdenet.estimators.base import Evidence
from tdenet.estimators.learned import LearnedEstimator
from tdenet.estimators.tracknet.bins import BINS, MEANS, WINDOW, analyse
from tdenet.estimators.tracknet.lag_memory import LagMemory
from tdenet.estimators.tracknet.weighting import BinWeighting, size_feature
from tdenet.ops.curves import sample_cubic
from tdenet.settings import Settings

_CONTEXT_FEATURES = 3  # Beside the summary of the bins: the age, and the size in two forms.
# An activity's peak is wider than its error. To this power, it is about as narrow as a pairnet's.
_DISTRIBUTION_POWER = 8


class TrackNet(LearnedEstimator, kind="tracknet"):
    """The default estimator of `track_sources`, which calls `step`.

    Asked for a distribution, it adds up its activities over the clip.
    """

    class Options(Settings):
        channels: int = Field(default=32, gt=0, le=1024)
        """Of the LSTM over time."""
        maps: int = Field(default=4, gt=0, le=64)
        """Weight maps, each of which gives a correlation curve."""
        lag_channels: int = Field(default=32, gt=0, le=1024)
        """Of the GRU over lag."""

    reach = 48 * LearnedEstimator.oversample  # The delays of a 1 m pair.
    polish = True

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.bins = BinWeighting(self.options.channels, self.options.maps)
        context = self.options.channels + _CONTEXT_FEATURES
        self.lags = LagMemory(self.bins.curves, context, self.options.lag_channels)
        self._state_sizes = 2 * WINDOW, MEANS * BINS, self.bins.state_size, self.lags.state_size

    def step(
        self, pairs: Tensor, max_delays: Tensor, state: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The logits `(batch, frames, 2, LAGS)` of the activity, and the state after them.

        Args:
            pairs: `(batch, 2, frames * FRAME)` at `RATE`, at any level.
            max_delays: `(batch,)`: each pair's longest delay in seconds, within `PAIR_DELAYS_S`.
            state: `(batch, n)`, from the frames before. None is the same as zeros.
        """
        batch = pairs.shape[0]
        state = pairs.new_zeros(batch, sum(self._state_sizes)) if state is None else state
        past, means, bin_state, lag_state = state.split(self._state_sizes, dim=-1)
        samples = torch.cat([past.view(-1, 2, WINDOW), pairs], dim=-1)
        spans = max_delays[:, None] * RATE

        bins, means = analyse(samples, means.view(-1, MEANS, BINS))
        curves, summary, bin_state = self.bins(bins, spans, bin_state)
        size = size_feature(spans)[:, None].expand_as(bins.age)
        context = torch.cat([summary, bins.age, size, size.abs()], dim=-1)
        logits, lag_state = self.lags(curves, context, lag_state)
        parts = samples[..., -WINDOW:], means, bin_state, lag_state
        return logits, torch.cat([part.reshape(batch, -1).float() for part in parts], dim=-1)

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        """The activity of every kind of sound, for a pair whose longest delay is the search's."""
        frames = (pairs.shape[-1] + FRAME - 1) // FRAME + 1  # The last only brings the answer.
        padded = F.pad(pairs, (0, frames * FRAME - pairs.shape[-1]))
        logits, _ = self.step(padded, pairs.new_full(pairs.shape[:1], self._max_delay(reach)))
        return (logits[:, 1:].sigmoid().sum((1, 2)),)

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        [activity] = evidence
        delays = torch.arange(-reach, reach + 1, device=activity.device) / (self.oversample * RATE)
        positions = (delays / self._max_delay(reach) + SPAN) / LAG_STEP
        heights = sample_cubic((activity + 1e-9).log(), positions.expand(activity.shape[0], -1))
        return _DISTRIBUTION_POWER * heights

    def _max_delay(self, reach: int) -> float:
        return max(reach / (self.oversample * RATE), PAIR_DELAYS_S[0])
