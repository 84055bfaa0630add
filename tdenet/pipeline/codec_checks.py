"""Checks for a stereo codec that has kept the channels' levels and dropped their phases."""

from pathlib import Path

from torch import Tensor

from tdenet.io.bit_rate import lossy_bit_rate
from tdenet.ops.correlation import EMPTY, band_mask, frame_size
from tdenet.ops.spectra import normalize, stft
from tdenet.pipeline.recording import Recording

# For each channel. Opus, AAC and MP3 all move some delays by 0.1 ms at 16,000.
_MIN_BIT_RATE = 20_000
# Codecs keep the phase below this band, and speech has little above it.
_BAND_HZ = (1000, 7000)
# Noise and reflections spread the channels' ratio alike in phase and in level, in radians and in
# nepers. Intensity stereo does not: more bins lie this near to no phase than to the usual level.
_NEAR, _MAX_EXCESS_SHARE = 0.05, 0.04
_MIN_BINS = 3000  # Chance then moves that share by about 0.005.


def codec_warnings(recording: Recording, excerpt: Tensor) -> list[str]:
    """What to tell the user of a `recording`, of which `excerpt` `(channels, time)` is a part."""
    is_file = recording.path and not (recording.is_live or recording.is_joined)
    bit_rate = lossy_bit_rate(Path(str(recording.path))) if is_file else None
    if bit_rate and bit_rate < _MIN_BIT_RATE:
        return [
            f"the file's codec has only {bit_rate / 1000:.0f} kb/s for each channel, which keeps "
            "little of a delay; the answer may be wrong"
        ]
    if len(excerpt) == 2 and _is_intensity_stereo(excerpt, recording.rate):
        return [
            "much of the sound differs between the channels in level alone, as after a low-rate "
            "codec or panning, which keeps little of a delay; the answer may be wrong"
        ]
    return []


def _is_intensity_stereo(pair: Tensor, rate: float) -> bool:
    size = frame_size(rate, 1 / rate) // 2  # Shorter than a codec's frames.
    in_band = band_mask(size // 2, rate, _BAND_HZ, pair) > 0
    spectra = stft(normalize(pair), size, size).map(lambda part: part[..., in_band])
    first, second = spectra.power()
    magnitude = (first * second).sqrt()
    is_filled = magnitude > EMPTY * magnitude.mean()
    if is_filled.sum() < _MIN_BINS:
        return False
    level = (second / first).log() / 2
    has_usual_level = (level - level.nanmedian(0).values).abs() < _NEAR
    has_no_phase = spectra.cross().imag.abs() < _NEAR * magnitude
    excess = has_no_phase[is_filled].float().mean() - has_usual_level[is_filled].float().mean()
    return bool(excess > _MAX_EXCESS_SHARE)
