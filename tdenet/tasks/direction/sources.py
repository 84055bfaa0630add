"""From the evidence of an array or of two ears to one source, or to several."""

import torch
from torch import Tensor, nn

from tdenet.binaural import HrtfLocalizer
from tdenet.estimators.base import Estimator, Evidence
from tdenet.heads.direction import DirectionHead
from tdenet.heads.histogram import DirectionHistogram
from tdenet.heads.sphere import Directions
from tdenet.ops.angles import angles_deg
from tdenet.ops.correlation import Band
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.pairs import PairScorer, Scorer
from tdenet.pipeline.run import Observation
from tdenet.pipeline.statistics import is_heard
from tdenet.tasks.direction.results import DirectionFrame, DirectionResult, Source

_VOTE_S = 0.064  # Short enough for one of several talkers to rule most frames.
# Few sources are distant from an array that is wider than this, so its unit is more likely wrong.
_MAX_USUAL_APERTURE_M = 3.0
# A clip's map has a value for each pair and direction. This many take the memory that one sample
# takes on its way through an estimator.
_MAP_VALUES_PER_SAMPLE = 32


class ArrayLocalizer(nn.Module):
    """An estimator on every pair of an array, and the direction head. `HrtfLocalizer` is alike."""

    def __init__(
        self, estimator: Estimator, head: DirectionHead, rate: float, band: Band | None = None
    ) -> None:
        super().__init__()
        self.scorer = PairScorer.for_array(estimator, head, rate, band)
        self.search, self.highest_frequency = self.scorer.search, self.scorer.highest_frequency
        self.gather = self.scorer.gather
        self.head, self.grid, self.resolves = head, head.grid, head.resolves
        self.ambiguities = list(head.ambiguities)
        if head.aperture > _MAX_USUAL_APERTURE_M:
            self.ambiguities.append(
                f"the array is {head.aperture:.0f} m across, so a source must be very far; are its "
                "coordinates in metres?"
            )

    def find_directions(self, evidence: Evidence, heard: Tensor, sources: int) -> Directions:
        """`heard` `(batch, microphones)` says which of them held sound."""
        directions: Directions = self.head(self.scorer.score(evidence, heard), sources)
        return directions

    def forward(self, audio: Tensor, sources: int = 1) -> Directions:
        """The directions in each of `(batch, microphones, time)`."""
        return self.find_directions(self.gather(audio), is_heard(audio), sources)


class SourceFinder(Scorer):
    """One source comes from a localizer's own evidence, and several from the votes of frames."""

    def __init__(self, localizer: ArrayLocalizer | HrtfLocalizer, sources: int) -> None:
        super().__init__()
        self.localizer, self._sources = localizer, sources
        self.search, self.highest_frequency = localizer.search, localizer.highest_frequency
        # A quiet talker who has the room for a while is a source too.
        self.weighs_by_level = sources == 1

    def gather(self, audio: Tensor, normalised: Tensor | None = None) -> Evidence:
        if self._sources > 1:
            votes = [self._count_votes(clip) for clip in audio]
            return tuple(map(torch.stack, zip(*votes, strict=True)))
        if isinstance(self.localizer, ArrayLocalizer):
            return self.localizer.gather(audio, normalised)
        return self.localizer.gather(audio)

    def batch_size(self, channels: int, length: int) -> int:
        map_length = channels * len(self.localizer.grid.points) // _MAP_VALUES_PER_SAMPLE
        return super().batch_size(channels, max(length, map_length))

    def to_frames(self, windows: Observation) -> list[DirectionFrame]:
        found = self._to_sources(windows, self._find(windows))
        return [*map(DirectionFrame, windows.times, found)]

    def to_result(
        self, total: Observation, frames: tuple[DirectionFrame, ...] | None
    ) -> DirectionResult:
        directions = self._find(total)
        [sources] = self._to_sources(total, directions)
        direction_map = None
        if total.status.heard.sum() > 1:
            columns = [*angles_deg(self.localizer.grid.points), directions.log_probs[0]]
            direction_map = torch.stack(columns, dim=1).cpu().numpy()
        warnings = (*self.localizer.ambiguities, *total.warnings)
        return DirectionResult(sources, warnings, frames, direction_map)

    def _count_votes(self, clip: Tensor) -> Evidence:
        """The histogram of the directions in short, overlapping frames of `(channels, time)`."""
        length = max(round(_VOTE_S * self.search.rate), self.search.min_frame_length)
        length = min(length, clip.shape[-1])
        frames = Framer(length, length // 2).push(clip)
        histogram = DirectionHistogram(self.localizer.grid)
        for batch in frames.split(self.batch_size(len(clip), length)):
            heard = is_heard(batch)
            evidence = self.localizer.gather(batch)
            directions = self.localizer.find_directions(evidence, heard, self._sources)
            histogram.add(directions, (heard.sum(-1) > 1).float())
        return histogram.evidence

    def _find(self, observed: Observation) -> Directions:
        """The directions `(clips, sources, ...)`."""
        if self._sources == 1:
            return self.localizer.find_directions(observed.evidence, observed.status.heard, 1)
        peaks = [
            DirectionHistogram(self.localizer.grid, votes).peaks(self._sources)
            for votes in zip(*observed.evidence, strict=True)
        ]
        return Directions(*map(torch.stack, zip(*peaks, strict=True)))

    def _to_sources(self, observed: Observation, found: Directions) -> list[tuple[Source, ...]]:
        """The sources of each clip. One in which under two channels hold sound has none."""
        confidence = found.confidence * observed.status.max_confidence()[:, None]
        exists = confidence.isfinite() & (observed.status.heard.sum(-1, keepdim=True) > 1)
        table = torch.stack([*angles_deg(found.vectors), confidence], dim=-1)
        return [
            tuple(self._to_source(*values) for values in rows[kept].tolist())
            for rows, kept in zip(table.cpu(), exists.cpu(), strict=True)
        ]

    def _to_source(self, azimuth: float, elevation: float, confidence: float) -> Source:
        resolves_azimuth, resolves_elevation = self.localizer.resolves
        return Source(
            azimuth if resolves_azimuth else None,
            elevation if resolves_elevation else None,
            confidence,
        )
