"""From the evidence of an array or of two ears to one source, or to several."""

import torch
from torch import Tensor, nn

from tdenet.binaural import HrtfLocalizer
from tdenet.estimators.base import Estimator, Evidence
from tdenet.estimators.gcc import Gcc
from tdenet.heads.direction import DirectionHead
from tdenet.heads.histogram import DirectionHistogram
from tdenet.heads.sphere import Directions
from tdenet.ops.angles import angles_deg
from tdenet.ops.correlation import Band
from tdenet.pipeline.background import SHARED_ONLY, SHARED_OR_AHEAD
from tdenet.pipeline.codec_checks import codec_warnings
from tdenet.pipeline.frames import Framer
from tdenet.pipeline.pairs import PairScorer, Scorer
from tdenet.pipeline.recording import Recording
from tdenet.pipeline.run import Observation
from tdenet.pipeline.statistics import is_heard
from tdenet.tasks.direction.geometry_check import Misfit, find_misfit
from tdenet.tasks.direction.results import DirectionFrame, DirectionResult, Source

_VOTE_S = 0.064  # Short enough for one of several talkers to rule most frames.
# Few sources are distant from an array that is wider than this, so its unit is more likely wrong.
_MAX_USUAL_APERTURE_M = 3.0
# A clip's map has a value for each pair and direction. This many take the memory that one sample
# takes on its way through an estimator.
_MAP_VALUES_PER_SAMPLE = 32
# With the wrong geometry, a direction is right only by luck.
_MISFIT_CONFIDENCE = 0.3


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
        self, recording: Recording, total: Observation, frames: tuple[DirectionFrame, ...] | None
    ) -> DirectionResult:
        """The result for `recording`, of which `total` is all that was observed."""
        directions, warnings = self._find_in_whole(total), self._sound_warnings(recording, total)
        has_one_source = self._sources == 1 and total.status.heard.all()
        if has_one_source and isinstance(self.localizer, HrtfLocalizer):
            warnings += self.localizer.fit_warnings(total.evidence, directions.vectors[:, 0])
        if misfit := self._geometry_misfit(recording, total):
            warnings.append(misfit.warning)
            if misfit.spoils_answer:
                confidence = directions.confidence.clamp(max=_MISFIT_CONFIDENCE)
                directions = directions._replace(confidence=confidence)
        [sources] = [()] if self._has_no_source(total) else self._to_sources(total, directions)
        direction_map = None
        if total.status.heard.sum() > 1:
            columns = [*angles_deg(self.localizer.grid.points), directions.log_probs[0]]
            direction_map = torch.stack(columns, dim=1).cpu().numpy()
        warnings = [*self.localizer.ambiguities, *total.warnings, *warnings]
        return DirectionResult(sources, tuple(warnings), frames, direction_map)

    def _find_in_whole(self, total: Observation) -> Directions:
        """As `_find`. But a tone's delays lie in one phase, which no network reads exactly."""
        localizer, pairs = self.localizer, total.status.pairs
        is_tone = self._sources == 1 and pairs.heard.any() and pairs.is_tone()[pairs.heard].all()
        if not (is_tone and isinstance(localizer, ArrayLocalizer) and total.excerpt is not None):
            return self._find(total)
        exact = ArrayLocalizer(
            Gcc(weighting="plain"), localizer.head, self.search.rate, self.search.band
        )
        directions: Directions = exact.to(self.device)(total.excerpt[None])
        return directions

    def _has_no_source(self, total: Observation) -> bool:
        """Shared noise is none. A line or a head cannot tell it from a source straight ahead."""
        spans_plane = isinstance(self.localizer, ArrayLocalizer) and self.localizer.head.rank > 1
        return total.is_shared_noise and spans_plane

    def _sound_warnings(self, recording: Recording, total: Observation) -> list[str]:
        if self._has_no_source(total):
            return [SHARED_ONLY]
        if total.excerpt is None or total.status.pairs.identical.all():
            return []
        warnings = [SHARED_OR_AHEAD] if total.is_shared_noise else []
        if total.layers and total.is_foreground:
            warnings.append(total.layers.note(", which --sources 2 would report,"))
        return warnings + codec_warnings(recording, total.excerpt)

    def _geometry_misfit(self, recording: Recording, total: Observation) -> Misfit | None:
        """It takes a broad sound, from a direction, at all microphones of a compact array."""
        localizer, status = self.localizer, total.status
        if not isinstance(localizer, ArrayLocalizer) or total.excerpt is None:
            return None
        is_broad = status.heard.all() and not status.pairs.is_tone().any()
        if not is_broad or total.is_shared_noise or localizer.head.aperture > _MAX_USUAL_APERTURE_M:
            return None
        return find_misfit(total.excerpt, localizer.head, self.search, recording.channel_numbers)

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
        # Other sources would count as reflections, so several get no allowance for those.
        if self._sources == 1 and isinstance(self.localizer, ArrayLocalizer):
            shrinkage = self.localizer.scorer.estimator.shrinkage
            reflected = shrinkage * observed.status.reflected_share()[:, None]
            confidence = confidence * self.localizer.head.height_confidence(
                found.vectors, reflected
            )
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
