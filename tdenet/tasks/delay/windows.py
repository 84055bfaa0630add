"""A delay for each window of a recording, as soon as the window is complete."""

import math

from torch import Tensor

from tdenet.estimators.base import Evidence
from tdenet.heads.tracker import Tracker
from tdenet.ops.spectra import normalize
from tdenet.pipeline.cues import Cues, gather_cues
from tdenet.pipeline.delay_model import DelayModel
from tdenet.pipeline.frames import Framer
from tdenet.scores import DelayScores
from tdenet.tasks.delay.results import Frame

_BATCH_SAMPLES = 1 << 16  # Small enough for the activations to stay in the cache.


class Windows:
    """Estimates windows of `length` samples every `hop`."""

    def __init__(self, model: DelayModel, length: int, hop: int, *, track: bool) -> None:
        self._model, self._framer = model, Framer(length, hop)
        self._tracker = Tracker(hop / model.search.rate) if track else None
        self._history: Evidence | None = None

    def push(self, block: Tensor) -> list[Frame]:
        """Take `(2, time)`, and return the frames that it completes."""
        first, windows = self._framer.count, self._framer.push(block)
        if windows is None:
            return []
        search, length, frames = self._model.search, self._framer.length, list[Frame]()
        size = max(length, round(8 * search.max_delay * search.rate))
        for batch in windows.split(max(_BATCH_SAMPLES // size, 1)):
            for answer in self._estimate(batch):
                centre = (first + len(frames)) * self._framer.hop + length / 2
                frames.append(Frame(centre / search.rate, *answer))
        return frames

    def _estimate(self, windows: Tensor) -> list[tuple[float | None, float, bool]]:
        pairs, search = normalize(windows), self._model.search
        sums = gather_cues(pairs, search)
        # Polarity is a matter of wiring, so it is judged on everything heard so far.
        running = tuple(part.cpu().double().cumsum(0) for part in sums)
        if self._history:
            running = tuple(a + b for a, b in zip(running, self._history, strict=True))
        self._history = tuple(part[-1:] for part in running)
        inverted = Cues(tuple(part.float().to(pairs.device) for part in running), search).inverted
        cues = Cues(sums, search, inverted)
        delays, confidences, limits, scores, _ = self._model.conclude(
            self._model.gather(windows, pairs, cues), cues
        )

        answers = []
        rows = zip(delays.tolist(), confidences.tolist(), limits.tolist(), strict=True)
        for log_probs, (delay, confidence, at_limit) in zip(scores.log_probs, rows, strict=True):
            delay = None if math.isnan(delay) else delay
            if self._tracker:
                frame = DelayScores(log_probs, scores.step)
                delay, confidence = self._tracker.update(frame, confidence) or (delay, confidence)
            answers.append((delay, confidence, at_limit))
        return answers
