"""TrackNet: a causal network that gives one pair an activity for each lag, frame after frame.

1. `bins`: features of each time-frequency bin, against running means.
2. `weighting`: an LSTM over time, which all patches of bins share, gives weight maps. Each weights
   the cross-phase into a correlation curve, so the phase stays analytic.
3. `lag_memory`: a convolutional GRU over the curves remembers where sources were, and follows them.

The weights were trained with every number in this package, so to change one is to train again.
Those inside the formulas only bring a feature to about zero mean and unit size, or keep it finite.
"""

from tdenet.estimators.tracknet.network import TrackNet

__all__ = ["TrackNet"]
