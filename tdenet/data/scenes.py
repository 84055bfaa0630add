"""Scenes: a second or more of one source at one place, in stereo, and moments cut from them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from scipy import fft

from tdenet.data import samples_at
from tdenet.data.corpora import Corpora
from tdenet.data.manifest import MIN_DURATION_S
from tdenet.data.ranges import Range, Share, log_uniform
from tdenet.data.rooms import RoomSettings, response_length, room_bank
from tdenet.data.synthetic import claps, lab_signal
from tdenet.io.codecs import codecs_at, transcode
from tdenet.io.decoder import Samples
from tdenet.settings import Settings

_SPEEDS = (5 / 6, 15 / 16, 1, 1, 9 / 8, 5 / 4)  # Ratios that keep FFT sizes fast.
_SIZE_STEP = 1536  # Each of the speeds times this is a whole number.
UNKNOWN_SPACING = 0.2  # For the diffuse noise that is added to recordings: about that of ears.
_QUIET = 0.2  # A moment with this share of the scene's mean energy is half as likely as a loud one.
_PRE_DELAY = 96  # 6 ms pass before added reverberation, so that it lies outside any search.
# Those of speech: how long its sounds last, how fast they begin, and how far their levels differ.
_SYLLABLE_S, _RAMP_S, _GATING_DEPTH_DB = (0.03, 0.2), (0.003, 0.03), 40


class SceneSettings(Settings):
    """What sounds in a scene, and where."""

    pairs: Literal["rooms", "copies", "views"] = "rooms"
    """How mono becomes a pair: placed in `rooms`; as two `copies`, which are then treated like
    stereo; or as two `views`, of which only the second gets reverberation."""
    downmix: bool = False
    """Treat stereo as mono too."""
    stereo_as_mono: Share = 0.0
    """The share of stereo excerpts that are treated as mono. Studio music has nearly all of its
    delays at zero and no room, so a model learns little of rooms from its two channels."""
    gating: Share = 0.0
    """The share of stereo excerpts whose level jumps as that of syllables does. Sustained music has
    few onsets, and it is at onsets that the direct sound stands out from a room."""
    min_file_seconds: float = Field(default=MIN_DURATION_S, gt=0)
    """Shorter files are skipped."""
    rooms: RoomSettings = RoomSettings()
    seconds: float = Field(default=1.1, gt=0, le=10)
    """The least length of a scene. The source must stay in place for this long."""
    sounds: Share = 0.0
    """The share of scenes whose source comes from the `sounds` folders, if there are any."""
    lab_signals: Share = 0.0
    """The share of scenes whose source is noise, a sweep, clicks or tones."""
    claps: Share = 0.0
    """The share of the other scenes whose source is a run of short bursts."""
    codecs: Share = 0.0
    """The share of scenes that pass through MP3, Opus, Vorbis or μ-law."""
    reverb: Share = 0.3
    """The share of stereo recordings that get added reverberation."""
    reverb_rt60: Range = (0.01, 0.9)
    """The range of that reverberation's RT60, in seconds."""
    dry_clean_view: bool = False
    """Keep added reverberation, gain and colour off the clean view too, and not only noise."""


class Scenes(NamedTuple):
    """`samples` `(scenes, 2, time)`; delays in seconds, NaN for real stereo; spacings in metres."""

    samples: Samples
    delays: tuple[float, ...]
    spacings: tuple[float, ...]
    dry: Samples | None = None
    """The samples without added reverberation, if `dry_clean_view` asks for them."""


@dataclass(frozen=True)
class SceneSampler:
    """Makes scenes: stereo recordings as they are, and mono ones placed in a room."""

    settings: SceneSettings
    corpora: Corpora

    def scenes(self, count: int, length: int, rng: np.random.Generator) -> Scenes:
        """Draw scenes of at least `length` samples. Transforming them together is faster."""
        rate = self.corpora.main.rate
        length, lead = max(length, int(self.settings.seconds * rate)), response_length(rate)
        # The room rings before the scene begins. That lead also absorbs the FFT's wrap-around.
        size = _SIZE_STEP * fft.next_fast_len(-(-(length + lead) // _SIZE_STEP), real=True)
        speed = 1 if self.corpora.main.has_stereo else rng.choice(_SPEEDS)
        sources = [self._source(int(size * speed), rng) for _ in range(count)]
        places = [self._place(source, rng) for source in sources]
        responses, delays, spacings = zip(*places, strict=True)

        spectra = fft.rfft(np.stack(responses), size)
        # Reading a longer or shorter spectrum at this size changes the speed and the pitch.
        heard = fft.rfft(np.stack(np.broadcast_arrays(*sources)))[..., : size // 2 + 1]
        heard /= np.float32(speed)
        samples = fft.irfft(spectra[..., : heard.shape[-1]] * heard, size)[..., lead:]
        for scene in np.flatnonzero(rng.random(count) < self.settings.codecs):
            codec, compression = rng.choice(codecs_at(rate)), rng.uniform(0.3, 0.9)
            samples[scene] = transcode(samples[scene], rate, codec, compression)
        if not self.settings.dry_clean_view:
            return Scenes(samples, delays, spacings)
        # A simulated room is no added reverberation: it is what gives the scene its delay.
        is_in_room = np.isfinite(delays)[:, None, None]
        dry = np.where(is_in_room, samples, fft.irfft(heard, size)[..., lead:])
        return Scenes(samples, delays, spacings, dry)

    def _source(self, length: int, rng: np.random.Generator) -> Samples:
        draw = rng.random()
        if draw < self.settings.lab_signals:
            return lab_signal(length, rng, self.corpora.main.rate)[None]
        if self.corpora.sounds and draw < self.settings.lab_signals + self.settings.sounds:
            return self.corpora.sounds.excerpt(length, rng)
        if _happens(self.settings.claps, rng):
            return claps(length, rng, self.corpora.main.rate)[None]
        excerpt = self.corpora.main.excerpt(length, rng)
        if len(excerpt) == 1:
            return excerpt
        if _happens(self.settings.gating, rng):
            excerpt *= syllabic_gain(length, self.corpora.main.rate, rng)
        if _happens(self.settings.stereo_as_mono, rng):
            return excerpt[rng.integers(2), None]  # Their mean would be silent in antiphase.
        return excerpt

    def _place(self, source: Samples, rng: np.random.Generator) -> tuple[Samples, float, float]:
        """A response, its delay and its spacing."""
        rate = self.corpora.main.rate
        if self.settings.pairs != "rooms" or len(source) > 1:
            return random_reverb(self.settings, rate, rng), np.nan, UNKNOWN_SPACING
        rooms = room_bank(self.settings.rooms, rate)
        room = rng.integers(len(rooms.delays))
        response = torch.from_numpy(rooms.responses[room]).float().numpy()
        return response, float(rooms.delays[room]), float(rooms.spacings[room])


def _happens(share: float, rng: np.random.Generator) -> bool:
    """A share of zero draws nothing, so a run from before a setting existed resumes exactly."""
    return share > 0 and rng.random() < share


def syllabic_gain(length: int, rate: int, rng: np.random.Generator) -> Samples:
    """A gain `(length,)` that holds for a syllable at a time, and ramps to the next one's."""
    count = math.ceil(length / rate / _SYLLABLE_S[0]) + 1
    ramps, holds = rng.uniform(*_RAMP_S, count), rng.uniform(*_SYLLABLE_S, count)
    corners = np.stack([ramps, holds], axis=1).cumsum() - holds[0]
    gains = 10 ** (-_GATING_DEPTH_DB / 20 * rng.random(count) ** 2)
    return np.interp(np.arange(length) / rate, corners, gains.repeat(2)).astype(np.float32)


def random_reverb(settings: SceneSettings, rate: int, rng: np.random.Generator) -> Samples:
    """An impulse `(2, taps)`, which keeps the delay, and perhaps a tail for each channel."""
    response = np.zeros((2, response_length(rate)), np.float32)
    if rng.random() < settings.reverb:
        time = np.arange(response.shape[1]) / rate
        decay = 10 ** (-3 * time / rng.uniform(*settings.reverb_rt60))
        tail = rng.standard_normal(response.shape) * decay
        tail *= log_uniform(rng, 0.2, 2) / np.linalg.norm(tail[0])
        gap = samples_at(rate, _PRE_DELAY)
        response[:, gap:] = tail[:, :-gap]
    response[0] *= settings.pairs != "views"
    response[:, 0] = 1
    return response


def cut_moments(samples: Samples, count: int, length: int, rng: np.random.Generator) -> Samples:
    """Cut `(scenes, count, channels, length)`, far apart, and mostly where each source sounds."""
    step, scenes = length // 4, np.arange(len(samples))
    blocks = samples[..., : samples.shape[-1] // step * step].reshape(*samples.shape[:2], -1, step)
    energy = sliding_window_view(np.einsum("scbt,scbt->sb", blocks, blocks), 4, -1).sum(-1)[:, :-1]
    loudness = energy / (energy.mean(-1, keepdims=True) + 1e-30)
    odds = loudness**2 / (loudness**2 + _QUIET**2) + 1e-9
    starts = []
    for _ in range(count):
        # A draw in proportion to the odds.
        block = (odds / rng.exponential(size=odds.shape)).argmax(-1)
        # Overlapping moments would share their reflections.
        odds[np.abs(np.arange(odds.shape[1]) - block[:, None]) < 4] *= 0.02
        starts.append(block * step + rng.integers(step, size=len(samples)))
    starts = np.minimum(np.transpose(starts), samples.shape[-1] - length)
    return sliding_window_view(samples, length, -1)[scenes[:, None], :, starts]
