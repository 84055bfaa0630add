"""What all networks share: any input rate, a pass band, and searches wider than their own."""

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator, Evidence
from tdenet.estimators.gcc import gcc_evidence, gcc_logits
from tdenet.ops.curves import moving_sum, toeplitz
from tdenet.ops.filters import advance_second, band_pass, rate_ratio, resample
from tdenet.ops.spectra import normalize
from tdenet.scores import DelayScores, Search

# Under this share of their peak, the network's scores count as tail, and may not exceed GCC's.
_TAIL_SHARE = 0.01


class LearnedEstimator(Estimator):
    """A network that hears `rate` hertz and scores delays on a grid of `oversample` steps a sample.

    A subclass writes `observe` and `logits`, which work in those units. Past its `reach`, GCC
    first lines the channels up, and the network then judges the delays around that point.
    """

    rate = 16_000
    oversample = 8
    reach = 56 * oversample
    """The most steps on each side of zero that the network itself can score: 3.5 ms."""

    def observe(self, pairs: Tensor, reach: int) -> Evidence:
        """Like `gather`, for audio at the network's rate and a search of `reach` steps."""
        raise NotImplementedError

    def logits(self, evidence: Evidence, reach: int) -> Tensor:
        """Unnormalised log-probabilities `(batch, 2 * reach + 1)`."""
        raise NotImplementedError

    def transitions(self, pairs: Tensor, nodes: int, stride: int) -> Tensor:
        """Log-probabilities `(batch, nodes, nodes)` of a step from channel 0 to channel 1."""
        reach = (nodes - 1) * stride * self.oversample
        logits = self.logits(self.observe(pairs, reach), reach)
        return toeplitz(logits[:, :: stride * self.oversample].float()).log_softmax(-1)

    def round_trip(self, views: Tensor, nodes: int, stride: int) -> tuple[Tensor, Tensor]:
        """The `transitions` from the first of `(3, batch, time)` to the second, and to the last."""
        steps = torch.stack([views[:2], views[1:]], dim=-2).flatten(0, 1)
        outward, back = self.transitions(steps, nodes, stride).chunk(2)
        return outward, back

    def highest_frequency(self) -> float:
        return self.rate / 2

    def gather(self, pairs: Tensor, search: Search) -> Evidence:
        if search.rate != self.rate:
            pairs = self.level(resample(pairs, search.rate, self.rate))
        if search.band:
            pairs = self.level(band_pass(pairs, self.rate, search.band))
        reach = search.reach(self._step(search))
        if reach <= self.reach:
            return self.observe(pairs, reach)
        return self._coarse_to_fine(pairs, reach)

    def score(self, evidence: Evidence, search: Search) -> DelayScores:
        step = self._step(search)
        if (reach := search.reach(step)) <= self.reach:
            return DelayScores.from_logits(self.logits(evidence, reach), step)
        return DelayScores.from_counts(evidence[0], step)

    def _step(self, search: Search) -> float:
        return 1 / float(search.rate * rate_ratio(search.rate, self.rate) * self.oversample)

    def _coarse_to_fine(self, pairs: Tensor, reach: int) -> Evidence:
        """Probabilities `(batch, 2 * reach + 1)`, weighted by this piece's length and certainty."""
        search = Search(self.rate, (reach - 1) / (self.oversample * self.rate))
        spectra = gcc_evidence(normalize(pairs), search)
        coarse = gcc_logits(spectra, "phat", reach, self.oversample).softmax(-1)
        # The network's whole range must stay inside the search, and start on a whole sample.
        limit = (reach - self.reach) // self.oversample
        best = moving_sum(coarse, self.oversample).argmax(-1, keepdim=True) - reach
        offset = (best / self.oversample).round().long().clamp(-limit, limit)
        aligned = self.level(advance_second(pairs, offset))
        fine = self.logits(self.observe(aligned, self.reach), self.reach).float().softmax(-1)

        steps = torch.arange(-self.reach, self.reach + 1, device=pairs.device)
        near = reach + offset * self.oversample + steps
        coarse_near = coarse.gather(-1, near)
        fine = fine * coarse_near.sum(-1, keepdim=True)
        # The network's tails are heavier than GCC's, and would stand out from them as a plateau.
        is_tail = fine < _TAIL_SHARE * fine.amax(-1, keepdim=True)
        fine = torch.where(is_tail, fine.minimum(coarse_near), fine)
        merged = coarse.scatter(-1, near, fine)
        certainty = moving_sum(merged, 2 * self.oversample).amax(-1, keepdim=True)
        return (merged * certainty.square() * pairs.shape[-1],)
