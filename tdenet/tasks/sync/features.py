"""What recordings are compared by: a whitened waveform, and the onsets in narrow bands."""

import math
from collections.abc import Iterable, Iterator
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.ops.curves import moving_sum
from tdenet.pipeline.frames import Framer

RATE = 16_000
"""It holds speech, music and most birds. A higher rate would cost time and scratch space."""
HOP = 256
"""Between frames of 32 ms. Longer ones smear onsets; shorter ones resolve fewer harmonics."""
BANDS = 48
"""More tell more melodies apart, and slow the search in proportion."""

# Frames are worked on in blocks of 4 s, each with a noise floor of its own. The margins hold the
# frames that those at the edges depend on.
_BLOCK_FRAMES, _MARGIN_FRAMES = 256, 12
# A bin has half its weight at this many times the noise floor, which is the geometric mean of the
# block since most bins hold noise alone. Lower whitens the noise as well.
_NOISE_MARGIN = 2.0
_EMPTY = 1e-6  # Bins 60 dB under the mean hold only leakage, even where there is no noise.
# A bin has a quarter of its weight where it is this many times as loud as at any time in the last
# four frames. At an onset the reflections have not arrived yet, and a held note matches at every
# period. Chosen by the height of the direct sound's peak in simulated rooms.
_ONSET_MARGIN = 2.0
# The bands widen from one bin at the lowest frequency, about as the mel scale does.
_LOWEST_HZ, _CORNER_HZ = 60, 700
_LOCAL_MEAN_FRAMES = 8  # To each side: 0.3 s in all, or about a syllable.
_SOFT_NORM = 1.0  # Frames whose onsets are stronger count alike, so one bang decides no match.
_EDGE_FRAMES = 4  # A recording starts and stops with a click, which would match that of any other.
_TINY = 1e-30


def extract_features(blocks: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the whitened samples `(time,)` and onsets `(frames, BANDS)` of `(1, time)` blocks."""
    hop, margin = _BLOCK_FRAMES * HOP, _MARGIN_FRAMES * HOP
    framer = Framer(hop + 2 * margin, hop)
    framer.push(torch.zeros(1, margin))
    for number, frame in enumerate(framer.cut(blocks)):
        is_last = number == framer.count
        padding = margin + -frame.shape[-1] % HOP if is_last else 0
        whitened, onsets = _features(F.pad(frame[0], (0, padding)))
        for series, per_frame in ((whitened, HOP), (onsets, 1)):
            if number == 0:
                series[: _EDGE_FRAMES * per_frame] = 0
            if is_last:
                series[-_EDGE_FRAMES * per_frame :] = 0
        yield whitened, onsets


def _features(samples: Tensor) -> tuple[Tensor, Tensor]:
    """Those of `samples` without their margins."""
    window = torch.hann_window(2 * HOP)
    # Dividing by the peak keeps squares within float32 at any level.
    samples = samples / samples.abs().amax().clamp(min=_TINY)
    spectra = torch.fft.rfft(samples.unfold(0, 2 * HOP, HOP) * window)
    spectra[:, :2] = 0  # A constant offset is no sound.
    power = spectra.real.square() + spectra.imag.square()
    empty = _EMPTY * float(power.mean()) + 1e-9
    floor = _NOISE_MARGIN * float((power + empty).log().mean().exp())
    power += floor

    onset_weights = (power / (power + _ONSET_MARGIN * _recent_maximum(power))).square()
    frames = torch.fft.irfft(spectra * (onset_weights * power.rsqrt())) * window
    whitened = frames[_MARGIN_FRAMES:, :HOP] + frames[_MARGIN_FRAMES - 1 : -1, HOP:]
    onsets = _onsets(power @ _band_matrix())[_MARGIN_FRAMES:]
    return whitened[: 1 - _MARGIN_FRAMES].flatten(), onsets[: 1 - _MARGIN_FRAMES]


def _recent_maximum(power: Tensor) -> Tensor:
    """The maximum over the four frames before each of `(frames, bins)`."""
    of_two = power[1:].maximum(power[:-1])
    return torch.cat([power[:4], of_two[2:-1].maximum(of_two[:-3])])


def _onsets(power: Tensor) -> Tensor:
    # The two latest frames that do not overlap each one.
    before = torch.cat([power[:3], (power[1:-2] + power[:-3]) / 2])
    rises = (power / before).log().clamp(min=0)
    # Less its local mean, a busy minute does not match just any other busy minute.
    rises -= moving_sum(rises.T, _LOCAL_MEAN_FRAMES).T / (2 * _LOCAL_MEAN_FRAMES + 1)
    # Less half of what all bands share, a beat does not match just any other beat.
    rises -= rises.mean(-1, keepdim=True) / 2
    return rises * (rises.square().sum(-1, keepdim=True) + _SOFT_NORM).rsqrt()


@cache
def _band_matrix() -> Tensor:
    """`(bins, BANDS)`: 1 where a bin lies in a band."""
    warped = (torch.fft.rfftfreq(2 * HOP, 1 / RATE) + _CORNER_HZ).log()
    lowest = math.log(_LOWEST_HZ + _CORNER_HZ)
    bands = BANDS * (warped - lowest) / (warped[-1] - lowest)
    return F.one_hot(bands.long().clamp(0, BANDS - 1)).float()
