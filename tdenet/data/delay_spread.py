"""Whether the delays of a stereo corpus are so alike that a model could learn them by heart."""

import numpy as np
import torch

from tdenet.data.corpus import Corpus
from tdenet.ops.correlation import gcc, peak_delay

_EXCERPTS = 96  # They give a share to about ±4 %, and take seconds to read.
_EXCERPT_S = 0.5
_MAX_DELAY_S = 3.5e-3  # The range of the networks.
# Sources all around a head put about a tenth of the delays this near to any one of them. Studio
# music and a few talkers who never move put a quarter or more there.
_NEAR_S, _USUAL_SHARE = 2e-5, 0.2


def has_usual_delay(corpus: Corpus) -> bool:
    """Whether GCC-PHAT finds one delay, of either sign, in a fifth of the stereo excerpts."""
    rng, length = np.random.default_rng(0), round(_EXCERPT_S * corpus.rate)
    excerpts = (corpus.excerpt(length, rng) for _ in range(_EXCERPTS))
    if not (pairs := [excerpt for excerpt in excerpts if len(excerpt) == 2]):
        return True  # Too little stereo to tell, and shifting it is the safe choice.
    delays = peak_delay(*gcc(torch.from_numpy(np.stack(pairs)), corpus.rate, _MAX_DELAY_S)).abs()
    is_near = (delays[:, None] - delays).abs() <= _NEAR_S
    return bool(is_near.float().mean(1).max() >= _USUAL_SHARE)
