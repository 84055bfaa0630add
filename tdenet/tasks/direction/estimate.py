"""The one call from a recording to the directions of its sources."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tdenet.air import speed_of_sound
from tdenet.binaural import HrtfLocalizer, HrtfSet
from tdenet.errors import TdenetError
from tdenet.estimators.base import Estimator, Evidence
from tdenet.estimators.loading import DEFAULT_METHOD, Method, load_estimator
from tdenet.heads.direction import DirectionHead
from tdenet.heads.sphere import Directions
from tdenet.io.atomic import StrPath
from tdenet.io.faces import Face
from tdenet.io.geometry import Mics, read_positions
from tdenet.ops.correlation import Band
from tdenet.pipeline.pairs import PairScorer
from tdenet.pipeline.recording import Audio, device_of, files_of, open_recording
from tdenet.tasks.delay.stream import check_options
from tdenet.tasks.direction.following import follow
from tdenet.tasks.direction.results import DirectionResult

MAX_SOURCES = 16
_USUAL_APERTURE = 3.0


class ArrayLocalizer(nn.Module):
    """An estimator on every pair of an array, and the direction head."""

    def __init__(
        self, estimator: Estimator, head: DirectionHead, rate: float, band: Band | None = None
    ) -> None:
        super().__init__()
        self.scorer, self.head, self.grid = PairScorer(estimator, head, rate, band), head, head.grid
        self.gather, self.search = self.scorer.gather, self.scorer.search
        self.highest_frequency = estimator.highest_frequency()
        self.ambiguities = head.ambiguities
        if head.aperture > _USUAL_APERTURE:
            self.ambiguities.append(
                f"the array is {head.aperture:.0f} m across, so a source must be very far; are its "
                "coordinates in metres?"
            )
        self.resolves = head.resolves

    def conclude(self, evidence: Evidence, heard: Tensor, sources: int) -> Directions:
        directions: Directions = self.head(self.scorer.score(evidence, heard), sources)
        return directions

    def forward(self, audio: Tensor, sources: int = 1) -> Directions:
        """The directions in each of `(batch, microphones, time)`."""
        return self.conclude(self.gather(audio), audio.any(-1), sources)


@torch.no_grad()
def estimate_direction(
    audio: Audio,
    rate: float | None = None,
    *,
    mics: Mics | None = None,
    hrtf: StrPath | HrtfSet | None = None,
    method: Method | None = None,
    face: Face | None = None,
    sources: int = 1,
    window: float | None = None,
    hop: float | None = None,
    elevation_deg: float | None = None,
    channels: Sequence[int] | None = None,
    band: Band | None = None,
    temperature_c: float = 20.0,
    device: torch.device | str | None = None,
) -> DirectionResult:
    """Find where distant sources are, as seen from the centre of the microphones.

    Args:
        audio: A multichannel file, a file for each microphone, or samples `(channels, time)`.
        rate: The sample rate in hertz, for samples only.
        mics: A geometry file, a preset, or positions `(microphones, 3)` in metres.
        hrtf: In place of `mics`, the head that wears the two: a SOFA file, or `kemar`.
        method: Any delay estimator, as for `estimate_delay`; or with `hrtf`, one of the costs of
            `HrtfLocalizer`.
        face: A photo of the person to listen for, if the method is an audio-visual model.
        sources: The most sources to report.
        window: Also give the sources of each window of this many seconds.
        hop: The seconds between windows; by default, the window.
        elevation_deg: Search the azimuth alone, at this elevation.
        channels: The channel of each microphone, if those are not all of them in order.
        band: Use only these frequencies, as `(low, high)` in hertz.
        temperature_c: Of the air.
        device: Where to compute; by default, where the estimator or the samples are.
    """
    check_search(mics, hrtf, face, sources, window, hop)
    with open_recording(audio, rate) as recording:
        localizer: ArrayLocalizer | HrtfLocalizer
        if mics is not None:
            positions = read_positions(mics, files_of(audio))
            recording = recording.of_array(positions, channels)
            head = DirectionHead(
                positions, speed=speed_of_sound(temperature_c), elevation_deg=elevation_deg
            )
            estimator = load_estimator(method or DEFAULT_METHOD, face=face)
            device = device or device_of(audio, estimator)
            localizer = ArrayLocalizer(estimator, head, recording.rate, band)
        elif hrtf is not None:
            recording = recording.pick(channels, 2, "a head has 2 ears")
            options: dict[str, Any] = {
                "elevation_deg": elevation_deg,
                "band": band,
                "cost": str(method or "normalised"),
            }
            localizer = HrtfLocalizer(
                hrtf if isinstance(hrtf, HrtfSet) else HrtfSet(hrtf), recording.rate, **options
            )
            device = device or device_of(audio, localizer)
        return follow(localizer.to(device), recording, sources, window, hop)


def check_search(
    mics: object, hrtf: object, face: object, sources: int, window: float | None, hop: float | None
) -> None:
    """Refuse options that fit no recording."""
    check_options(window, hop, (0, 1), track=False)
    if not 1 <= sources <= MAX_SOURCES:
        raise TdenetError(f"the number of sources must be 1 to {MAX_SOURCES}, not {sources}")
    if (mics is None) == (hrtf is None) or (hrtf is not None and face is not None):
        raise TdenetError("give either the microphones (--mics), or a head (--hrtf) and no face")
