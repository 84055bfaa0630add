"""Batches for a tracker: one pair in a room, with sources that move, pause and cross."""

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tdenet.activity import FRAME, RATE
from tdenet.data.augment import Augmenter
from tdenet.data.batches import Batch, Batches, Sources
from tdenet.data.meeting_rooms import (
    EARLY_TAPS,
    PLACES,
    WALK_POINTS,
    WALK_STEP_DEG,
    WALKS,
    meeting_rooms,
)
from tdenet.data.meeting_sounds import DrySound, MeetingSettings, pausing_sound, steady_sound

_WALK_DEG_PER_S = (3, 42)  # From a stroll at 4 m to a brisk walk at 1.5 m.
_MAX_TILT = 0.35  # Of a source's spectrum, as a power of frequency: 2 dB an octave either way.
_DROPOUT_SHARE = 0.06  # Of the meetings: those with digital silence, at the start or later.
# The share of meetings whose sounds start with the recording, as played or simulated ones do. They
# end this many frames early, so that nothing wraps around. A fan must be steady then too.
_QUIET_START_SHARE, _RINGING_FRAMES = 0.4, 4
_CLOCK_ERROR_S = 1.5e-6  # The deviation of the delay by which two capsules differ.
_SENSOR_SNR_DB, _SHARED_SNR_DB = (10, 60), (3, 35)


class Meetings(Batches):
    """Each clip is a meeting. Sounds wrap around, so its room already rings when it begins."""

    def prepare(self) -> None:
        meeting_rooms(self._settings.rooms)

    def __getitem__(self, number: int) -> Batch:
        settings, bank = self._settings, meeting_rooms(self._settings.rooms)
        assert settings.meetings
        rng = np.random.default_rng([self._seed, number])
        length, count = self._draw_size(rng)
        length = max(length // FRAME, 2) * FRAME
        rooms = rng.integers(len(bank.spacing), size=max(round(count), 1))
        scenes = [self._scene(settings.meetings, room, length, rng) for room in rooms]

        def padded(part: int, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
            values = torch.zeros(len(scenes), PLACES, *shape, dtype=dtype)
            for row, scene in zip(values, scenes, strict=True):
                for slot, source in enumerate(scene):
                    row[slot] = torch.as_tensor(source[part])
            return values

        silence = torch.zeros(2, length // 2 + 1, dtype=torch.complex64)
        mixed = torch.stack([sum((source[0] for source in scene), silence) for scene in scenes])
        like_clips = torch.empty(1).expand(len(scenes), 1, 2, length)
        record = _Recorder(settings.augment, like_clips, int(rng.integers(1 << 62)))
        spacings = torch.from_numpy(bank.spacing[rooms]).float()
        noise = self._recorded_noise(like_clips.shape, rng)
        clips = record.add_faults(mixed[:, None], spacings, noise, settings.meetings.shared_noise)

        frames = (length // FRAME,)
        delays, sounding, steadiness = (padded(part, frames, torch.float32) for part in (1, 2, 3))
        for scene in np.flatnonzero(rng.random(len(scenes)) < _DROPOUT_SHARE):
            first, last = np.sort(rng.integers(-frames[0], frames[0], 2)).clip(0)
            clips[scene, ..., first * FRAME : last * FRAME] = 0
            sounding[scene, :, first:last] = 0
        stems = None
        if settings.meetings.stems:
            stems = torch.fft.irfft(padded(0, silence.shape, silence.dtype), length, norm="forward")
        errors = np.exp(rng.normal(0, settings.meetings.position_error, len(rooms)))
        max_delays = torch.from_numpy(bank.max_delay[rooms] * errors).float()
        sources = Sources(max_delays, delays, sounding > 0, steadiness, stems)
        signs, unknown = torch.ones(len(scenes), 1), torch.full((len(scenes),), torch.nan)
        return Batch(clips, clips, signs, 0 * signs, clips[:, 0], unknown, sources=sources)

    def _scene(
        self, meeting: MeetingSettings, room: int, length: int, rng: np.random.Generator
    ) -> list[tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]]:
        """For each source: its spectrum at the pair, and its delay, activity and steadiness."""
        count = rng.choice(len(meeting.sources), p=np.divide(meeting.sources, sum(meeting.sources)))
        walkers = min(rng.binomial(count, meeting.moving), WALKS)
        steady_count = (rng.random(2) < meeting.steady).cumprod().sum()
        shares = self._settings.lab_signals, self._settings.sounds
        sounds = [pausing_sound(self._corpora, shares, length, rng) for _ in range(count)]
        sounds += [steady_sound(length, rng) for _ in range(steady_count)]
        if rng.random() < _QUIET_START_SHARE:
            sounds = [sound.ended_early(_RINGING_FRAMES) for sound in sounds]
        levels_db = [
            *rng.normal(0, meeting.level_spread_db, count),
            *rng.uniform(*meeting.steady_db, steady_count),
        ]
        walks, places = rng.permutation(WALKS), rng.permutation(PLACES)
        log_khz = ((torch.fft.rfftfreq(length, 1 / RATE) + 200) / 1000).log()

        scene = []
        for number, (sound, level_db) in enumerate(zip(sounds, levels_db, strict=True)):
            if number < walkers:
                heard, delays = self._on_walk(sound, room, walks[number], rng)
            else:
                heard, delays = self._at_rest(sound, room, places[number])
            tilt = (log_khz * rng.uniform(-_MAX_TILT, _MAX_TILT)).exp()
            heard = heard * (tilt * 10 ** (level_db / 20))
            if rng.random() < self._settings.augment.swap:  # Every receiver is symmetric.
                heard, delays = heard.flip(0), -delays
            scene.append((heard, delays, sound.sounding, sound.steadiness))
        return scene

    def _at_rest(self, sound: DrySound, room: int, place: int) -> tuple[Tensor, np.ndarray]:
        bank = meeting_rooms(self._settings.rooms)
        heard = _filtered(sound.samples, bank.responses[room, place])
        return heard, np.full(len(sound.sounding), bank.delays[room, place])

    def _on_walk(
        self, sound: DrySound, room: int, walk: int, rng: np.random.Generator
    ) -> tuple[Tensor, np.ndarray]:
        """The source goes to and fro along the walk, and each block takes its point's response."""
        bank = meeting_rooms(self._settings.rooms)
        blocks = sound.samples.reshape(-1, EARLY_TAPS)
        last = WALK_POINTS - 1
        points_a_block = rng.uniform(*_WALK_DEG_PER_S) / WALK_STEP_DEG * EARLY_TAPS / RATE
        travelled = rng.uniform(0, 2 * last) + points_a_block * np.arange(len(blocks))
        points = np.abs(travelled % (2 * last) - last)

        responses = torch.from_numpy(bank.walk_early[room, walk]).float()
        below = torch.from_numpy(points).long().clamp(max=last - 1)
        share = (torch.from_numpy(points) - below).float()[:, None, None]
        filters = fft.rfft(responses[below].lerp(responses[below + 1], share), 2 * EARLY_TAPS)
        pieces = fft.irfft(filters * fft.rfft(blocks, 2 * EARLY_TAPS)[:, None])
        early = pieces[..., :EARLY_TAPS] + np.roll(pieces[..., EARLY_TAPS:], 1, axis=0)
        heard = torch.from_numpy(fft.rfft(np.hstack(list(early)), norm="forward"))
        heard += _filtered(sound.samples, bank.walk_late[room, walk])
        delays = np.interp(points, np.arange(WALK_POINTS), bank.walk_delays[room, walk])
        return heard, delays.reshape(len(sound.sounding), -1).mean(1)


def _filtered(samples: np.ndarray, response: np.ndarray) -> Tensor:
    """The spectrum `(2, bins)` of `(time,)` through `(2, taps)`."""
    rows = np.zeros((4, len(samples)), np.float32)  # SciPy transforms four as fast as one.
    taps = min(response.shape[-1], len(samples))
    rows[:2, :taps] = torch.from_numpy(response[:, :taps]).float() / len(samples)
    rows[2] = samples
    spectra = torch.from_numpy(fft.rfft(rows))
    return spectra[:2] * spectra[2]


class _Recorder(Augmenter):
    """The noise and the microphones of `Augmenter`, for meetings, which may have no source."""

    def add_faults(
        self, spectra: Tensor, spacings: Tensor, recorded_noise: Tensor | None, shared: float
    ) -> Tensor:
        """The clips of `spectra` `(scenes, 1, 2, bins)`, in which a source has about unit power."""
        settings = self._settings
        is_noisy = self._chance(settings.noise)
        room_noise = self._at_snr(self._noise(spacings, recorded_noise), settings.snr_db, is_noisy)
        white = torch.randn(spectra.shape, dtype=spectra.dtype, generator=self._generator)
        sensor_noise = self._at_snr(white, _SENSOR_SNR_DB, is_noisy)
        # Reversed, the same draws are unrelated to those of any bin.
        hiss = white[..., :1, :].flip(-1) * (self._frequencies + 100) ** -self._uniform(0, 0.7)
        shared_noise = self._at_snr(hiss, _SHARED_SNR_DB, self._chance(shared))

        band = self._pass_band()
        # Half of the time the band limit is the source's, and the noise fills the empty bands.
        noise_band = torch.lerp(band, torch.ones(()), self._chance(0.5))
        noisy = spectra * band + (room_noise + sensor_noise + shared_noise) * noise_band
        errors = _CLOCK_ERROR_S * torch.randn(len(spectra), 1, 2, 1, generator=self._generator)
        heard = noisy * self._microphones(2 * torch.pi * self._frequencies * errors)
        return torch.from_numpy(fft.irfft(heard.numpy(), norm="forward"))

    def _at_snr(self, noise: Tensor, snr_db: tuple[float, float], is_on: Tensor) -> Tensor:
        # A source's power is shared by the two channels, and a spectrum holds half of the power.
        size = torch.linalg.vector_norm(torch.view_as_real(noise).flatten(-3), dim=-1)
        gain = is_on * 10 ** (-self._uniform(*snr_db) / 20) * (noise.shape[-2] / 4) ** 0.5
        return noise * (gain / (size[..., None, None] + 1e-12))
