"""The second kind of scores: for each lag of a pair, how likely a source is there now.

Unlike a distribution, an activity allows no source or several. Its lags are shares of the pair's
own longest delay, so that one grid serves pairs of any size.
"""

import torch
from torch import Tensor

RATE = 16_000
FRAME = 1024
"""Samples at `RATE` from one activity to the next: 64 ms. An activity is given at the end of a
frame and describes the frame before it, so the estimator has heard 96 ms past that moment."""

SPAN = 1.2
"""The lags reach this far past the longest delay, for errors of position and of temperature."""
LAGS = 41
"""From `−SPAN` to `SPAN`. A step is 3.4° for a source that faces the pair."""
LAG_STEP = 2 * SPAN / (LAGS - 1)

FOREGROUND, STEADY = 0, 1
"""The rows of an activity `(..., 2, LAGS)`: sounds that come and go, and those that do not."""

PAIR_DELAYS_S = (5e-5, 3.3e-3)
"""The range of the longest delays in training: pairs of 2 cm to 1 m, and a little more."""

# A close pair cannot place a source to better than about this many seconds, whatever its grid.
_DELAY_UNCERTAINTY_S = 1e-5


def lag_shares(device: torch.device | None = None) -> Tensor:
    """The lags `(LAGS,)`, as shares of a pair's longest delay."""
    return torch.linspace(-SPAN, SPAN, LAGS, device=device)


def peak_width(max_delays: Tensor) -> Tensor:
    """The deviation of the Gaussian that one source makes, as a share of each longest delay."""
    return (LAG_STEP**2 + (_DELAY_UNCERTAINTY_S / max_delays).square()).sqrt()
