"""Scores from the moments at which short sounds begin, for microphones that are metres apart.

A clap sounds different in each direction, and its reverberation outlasts it a hundredfold. So the
waveforms at distant microphones have little in common but their onset.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.estimators.base import Evidence
from tdenet.ops.curves import moving_sum, sample
from tdenet.ops.filters import band_pass
from tdenet.ops.spectra import normalize
from tdenet.pipeline.pairs import PairScorer, Scorer
from tdenet.scores import DelayScores

_BLOCK_S = 2.5e-4  # The step of the envelope, in which sound travels 9 cm.
# An onset is a rise of the power in this many blocks, over that in so many before them. Longer
# spans would count syllables, which rise too slowly to be timed.
_AFTER_BLOCKS, _BEFORE_BLOCKS = 6, 32
_MIN_RISE = 8.0  # 9 dB, which noise and reverberation seldom reach.
# Rises count from 25 dB under a channel's peak, so that near and far channels time the same moment.
_FLOOR_SHARE = 3e-3
# Onsets whose squared rises, in nepers, add up to this have half their say.
_HALF_ENERGY = 3.0
# Onsets begin to have a say if this share of the sound comes within so many blocks (0.15 s) of a
# main one, and have all of it at the next share. So a click does not take the place of a talker.
_MIN_SHARE, _FULL_SHARE, _DECAY_BLOCKS = 0.5, 0.75, 600
_MAIN_SHARE = 0.5  # Of a channel's sharpest rise.
_NOISE_QUANTILE = 0.1  # Of the levels over time.
# What onsets that line up perfectly add to a score. It tops the chance peaks of a correlation, and
# leaves it to a true peak to say where within their 0.3 m the delay lies.
_MAX_NATS = 30.0
_TINY = 1e-20  # Keeps silence from dividing by zero.


class OnsetScorer(Scorer):
    """Adds to the scores of `scorer` how well the onsets of each pair line up."""

    def __init__(self, scorer: PairScorer) -> None:
        super().__init__()
        self.scorer, self.search = scorer, scorer.search
        self.highest_frequency, self.hears_level = scorer.highest_frequency, scorer.hears_level
        self._block = max(round(_BLOCK_S * self.search.rate), 1)
        self._step = self._block / self.search.rate

    def gather(self, audio: Tensor, normalised: Tensor | None = None) -> Evidence:
        """Three sums of the onsets, and then the scorer's evidence."""
        waves = normalize(audio) if normalised is None else normalised
        if self.search.band:
            waves = band_pass(waves, self.search.rate, self.search.band)
        treble = waves.diff(prepend=waves[..., :1])
        power = F.avg_pool1d(treble.square(), self._block, ceil_mode=True)
        onsets, reach = _onset_strength(power), self.search.reach(self._step)
        pairs = torch.triu_indices(audio.shape[1], audio.shape[1], 1).to(audio.device)
        size = 1 << math.ceil(math.log2(onsets.shape[-1] + reach + 1))
        first, second = torch.fft.rfft(onsets, size)[:, pairs].unbind(1)
        lags = torch.arange(-reach, reach + 1, device=audio.device)
        correlation = torch.fft.irfft(second * first.conj(), size)[..., lags % size]
        energies = onsets.square().sum(-1)[:, pairs.T]
        powers = _powers_after(onsets, F.avg_pool1d(waves.square(), self._block, ceil_mode=True))
        return correlation, energies, powers, *self.scorer.gather(audio, normalised)

    def score(self, evidence: Evidence, heard: Tensor) -> DelayScores:
        """As `PairScorer.score`."""
        correlation, energies, powers, *rest = evidence
        scores = self.scorer.score(tuple(rest), heard)
        match = correlation / (energies + _HALF_ENERGY).prod(-1, keepdim=True).sqrt()
        decaying, total = powers[:, None, None].unbind(-1)
        share = decaying / total.clamp(min=_TINY)
        say = ((share - _MIN_SHARE) / (_FULL_SHARE - _MIN_SHARE)).clamp(0, 1)
        positions = scores.lags / self._step + match.shape[-1] // 2
        nats = _MAX_NATS * say * sample(match, positions.expand_as(scores.log_probs))
        return DelayScores.from_logits(scores.log_probs + nats, scores.step)


def _onset_strength(power: Tensor) -> Tensor:
    """How sharply `(batch, channels, blocks)` rises at each block, in nepers."""
    padded = F.pad(power, (_BEFORE_BLOCKS, _AFTER_BLOCKS - 1))
    after = F.avg_pool1d(padded[..., _BEFORE_BLOCKS:], _AFTER_BLOCKS, 1)
    before = F.avg_pool1d(padded[..., :-_AFTER_BLOCKS], _BEFORE_BLOCKS, 1)
    floor = _FLOOR_SHARE * after.amax(-1, keepdim=True) + _TINY
    rise = (after / (_MIN_RISE * (before + floor))).clamp(min=1).log()
    rise[..., :_BEFORE_BLOCKS] = 0  # A recording's start is no onset.
    return rise


def _powers_after(onsets: Tensor, power: Tensor) -> Tensor:
    """`(batch, 2)`: the energy that soon follows the main onsets, and all of it, less the noise."""
    is_main = onsets > _MAIN_SHARE * onsets.amax(-1, keepdim=True)
    padded = F.pad(is_main.to(power), (_DECAY_BLOCKS // 2, 0))
    is_decay = moving_sum(padded, _DECAY_BLOCKS // 2)[..., : power.shape[-1]] > 0
    levels = F.avg_pool1d(power, _BEFORE_BLOCKS, ceil_mode=True)
    excess = power - levels.quantile(_NOISE_QUANTILE, dim=-1, keepdim=True)
    return torch.stack([(excess * is_decay).sum((1, 2)), excess.sum((1, 2))], dim=-1)
