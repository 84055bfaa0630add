"""A trip through a real lossy codec, in memory."""

import io

import numpy as np
import soundfile

from tdenet.io.decoder import Samples

CODECS = {
    "mp3": ("MP3", "MPEG_LAYER_III"),
    "opus": ("OGG", "OPUS"),
    "vorbis": ("OGG", "VORBIS"),
    "mu-law": ("WAV", "ULAW"),
}

# A codec may overshoot its input, and clips at 1, so the peak is put 3 dB under that.
_PEAK = 0.7
# The rates that each format allows. The others take any.
_RATES = {
    "mp3": (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000),
    "opus": (8_000, 12_000, 16_000, 24_000, 48_000),
}


def codecs_at(rate: int) -> list[str]:
    """The codecs that take this sample rate."""
    return [codec for codec in CODECS if rate in _RATES.get(codec, (rate,))]


def transcode(samples: Samples, rate: int, codec: str, compression: float = 0.5) -> Samples:
    """Encode and decode `(channels, time)`; `compression` runs from 0 (best) to 0.9 (smallest)."""
    container, subtype = CODECS[codec]
    gain = _PEAK / max(float(np.abs(samples).max()), 1e-12)
    file = io.BytesIO()
    level = None if container == "WAV" else compression
    soundfile.write(
        file, samples.T * gain, rate, subtype, format=container, compression_level=level
    )
    file.seek(0)
    decoded, _ = soundfile.read(
        file, frames=samples.shape[1], dtype="float32", always_2d=True, fill_value=0
    )
    return np.asarray(decoded.T / gain, np.float32)
