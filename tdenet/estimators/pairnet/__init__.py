"""PairNet: learn which bins of a pair to trust, and keep their phase analytic.

Three small networks follow each other:

1. Over time and frequency, features of both channels become weight maps. Each map sums the unit
   cross-phases over time. Those sums are the evidence, so it grows with the recording.
2. Over frequency, the sums' strength and coherence become gains, which mix them into a few
   cross-spectra. A steady harmonic thus counts once, however long it lasts.
3. Over lag, the correlation curves of those spectra become logits.

The first two see nothing that changes when the channels swap, and the third is run both ways at
inference, so swapping the channels mirrors the scores exactly.

The weights were trained with every number in this package, so to change one is to train again.
Those inside the formulas only bring a feature to about zero mean and unit size, or keep it finite.
"""

from tdenet.estimators.pairnet.network import PairNet

__all__ = ["PairNet"]
