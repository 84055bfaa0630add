"""Synthetic voices in place of some of a corpus, so that music alone still tests speech."""

import numpy as np

from tdenet.data.corpus import Corpus
from tdenet.data.ranges import log_uniform
from tdenet.data.synthetic import voice
from tdenet.io.decoder import Samples

# Peaks of −18 to −3 dBFS, as in ordinary recordings. Only a network that hears level can tell.
_VOICE_GAINS = (0.14, 0.8)


class WithVoices(Corpus):
    """The files of `corpus` mixed down to mono, with a voice in place of a `share` of excerpts."""

    def __init__(self, corpus: Corpus, share: float) -> None:
        super().__init__(
            corpus.manifest, downmix=True, rate=corpus.rate, keep_level=corpus.keep_level
        )
        self._share = share

    def excerpt(
        self, length: int, rng: np.random.Generator, span: tuple[float, float] | None = None
    ) -> Samples:
        if rng.random() >= self._share:
            return super().excerpt(length, rng, span)
        return voice(length, rng, self.rate)[None] * np.float32(log_uniform(rng, *_VOICE_GAINS))


def has_stereo_files(corpus: Corpus) -> bool:
    """Whether any file has several channels, even if the corpus mixes them down."""
    return bool((corpus.manifest.channels > 1).any())
