"""Test signals with known delays, made with NumPy alone so that they are independent of tdenet."""

import io

import av
import numpy as np
import soundfile


def delayed_pair(delay, rate=16_000, seconds=0.5, *, band=None, snr_db=None, source=None, seed=0):
    """`(2, time)` in which channel 1 is `delay` seconds later, cut from the middle of a signal."""
    rng = np.random.default_rng(seed)
    length = round(seconds * rate)
    margin = round(abs(delay) * rate) + 512
    size = length + 2 * margin
    spectrum = np.fft.rfft(rng.normal(size=size) if source is None else np.resize(source, size))
    frequencies = np.fft.rfftfreq(size, 1 / rate)
    if band:
        spectrum = spectrum * ((frequencies >= band[0]) & (frequencies <= band[1]))
    turned = spectrum * np.exp(-2j * np.pi * frequencies * delay)
    pair = np.fft.irfft([spectrum, turned], size)[:, margin:-margin]
    if snr_db is not None:
        pair = pair + rng.normal(size=pair.shape) * pair.std() * 10 ** (-snr_db / 20)
    return (0.5 * pair / np.abs(pair).max()).astype(np.float32)


def write(path, samples, rate=16_000, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.asarray(samples).T, rate, **options)
    return path


def encode(path, pair, rate, codec, *, video=False, **options):
    """Write stereo through FFmpeg, perhaps after a video track. Without samples, video alone.

    `video` is True for a second of black, or the picture to show.
    """
    picture = np.zeros((32, 32, 3), np.uint8) if isinstance(video, bool) else video
    video = video is not False
    with av.open(str(path), "w", options=options) as container:
        if video:
            pictures = container.add_stream("mpeg4", rate=10)
            pictures.height, pictures.width, _ = picture.shape
            pictures.bit_rate = 2_000_000
        if pair is not None:
            sound = container.add_stream(codec, rate=rate, layout="stereo")
            sound.bit_rate = 128_000
        if video:
            for _ in range(10):
                frame = av.VideoFrame.from_ndarray(picture, "rgb24")
                container.mux(pictures.encode(frame))
            container.mux(pictures.encode(None))
        if pair is not None:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(pair), "fltp", "stereo")
            frame.sample_rate, frame.pts = rate, 0
            container.mux(sound.encode(frame))
            container.mux(sound.encode(None))
    return path


def heard_at(mics, source, rate=16_000, seconds=0.5, *, sound=None, speed=343.0, band=None, seed=0):
    """`(mics, time)`: noise or `sound` from the point `source`, in the open."""
    length, rng = round(seconds * rate), np.random.default_rng(seed)
    spectrum = np.fft.rfft(rng.normal(size=length) if sound is None else np.resize(sound, length))
    frequencies = np.fft.rfftfreq(length, 1 / rate)
    if band:
        spectrum = spectrum * ((frequencies >= band[0]) & (frequencies <= band[1]))
    distances = np.linalg.norm(np.asarray(mics, float) - source, axis=1)[:, None]
    delays = (distances - distances.min()) / speed
    heard = np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequencies * delays), length)
    return (0.1 * heard / heard.std()).astype(np.float32)


def far_away(azimuth_deg, elevation_deg=0):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    flat = np.cos(elevation)
    return 1e4 * np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])


def degrees_apart(first, second):
    return abs((first - second + 180) % 360 - 180)


def tune(seconds, seed, rate=16_000):
    """Three voices of plucked notes at random, `(time,)`."""
    rng, sound = np.random.default_rng(seed), np.zeros(round(seconds * rate) + rate)
    time = np.arange(rate // 2) / rate
    for start in rng.uniform(0, seconds, round(9 * seconds)):
        pitch = 110 * 2 ** (rng.integers(44) / 12)
        note = sum(np.sin(2 * np.pi * k * pitch * time) / k for k in (1, 2, 3)) * np.exp(-9 * time)
        sound[round(start * rate) :][: len(time)] += note * rng.uniform(0.3, 1)
    return (0.12 * sound[: round(seconds * rate)]).astype(np.float32)


class Pipe(io.RawIOBase):
    """Delivers a file in odd pieces, and cannot seek."""

    def __init__(self, content):
        self._file = io.BytesIO(content)

    @property
    def position(self):
        return self._file.tell()

    def readable(self):
        return True

    def readinto(self, buffer):
        return self._file.readinto(memoryview(buffer)[:4099])
