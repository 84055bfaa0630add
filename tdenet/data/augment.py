"""Corruptions, drawn anew for every clip: those of Chen et al.'s appendix A.5, and more."""

import math
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE, samples_at
from tdenet.data.ranges import Range, Share, SignedRange
from tdenet.settings import Settings

_MARGIN = 64  # 4 ms, which is also the largest shift.
_MAX_CLIPPED = 0.8  # Of a clip's peak: an overload of 14 dB, past which a user would record again.


def margin(rate: int = RATE) -> int:
    """The samples that `Augmenter` trims from each end, where shifts and filters wrap around."""
    return samples_at(rate, _MARGIN)


class AugmentSettings(Settings):
    """How often each corruption strikes a clip, and how hard. The defaults are the paper's."""

    swap: Share = 0.5
    """The share of clips whose channels are exchanged."""
    gain: Range = (0.5, 1.5)
    """The range of each channel's gain."""
    shift: Share = 1.0
    """The share of clips that get a known, added delay."""
    stereo_shift: Share = 0.0
    """At least this share of the stereo clips is shifted, if the corpus has a usual delay. A studio
    mix has one, as does a talker who never moves, and a model would learn to answer that."""
    max_shift_ms: float = Field(default=1.0, ge=0, le=1000 * _MARGIN / RATE)
    """The largest such delay."""
    shift_step: int = Field(default=0, ge=0)
    """If set, shifts are whole multiples of this many samples."""
    noise: Share = 1.0
    """The share of clips that get noise."""
    snr_db: SignedRange = (0.0, 30.0)
    """The range of their signal-to-noise ratio."""
    diffuse: Share = 0.0
    """The share of the noise that is coloured or recorded, and coherent as in a diffuse field."""
    directional: Share = 0.0
    """The share of clips with a fainter steady noise from one place, such as a fan. Half of those
    have no delay, as noise that the channels share."""
    directional_db: SignedRange = (-25.0, -3.0)
    """Its level over the source's."""
    mixture: Share = 0.3
    """The share of clips that get a second source, from another scene."""
    mixture_level: Range = (0.1, 1.0)
    """The range of its RMS over the first's."""
    mismatch: Share = 0.0
    """The share of clips whose microphones differ in frequency response."""
    band_limit: Share = 0.0
    """The share of clips that get telephone bandwidth or a low-pass."""
    clipping: Share = 0.0
    """The share of clips that overload their converter."""


class Augmented(NamedTuple):
    """A clip's delay is `signs * (the scene's delay + shifts)`, in seconds."""

    clips: Tensor
    clean: Tensor
    """The same clips without noise or a second source."""
    signs: Tensor
    shifts: Tensor


class Augmenter:
    """Corrupts one batch `(scenes, moments, 2, time + 2 * margin)`, in the frequency domain.

    The clips come out at about unit power. With `keep_level` they keep their own, and are clipped
    to ±1 as a file would be.
    """

    def __init__(
        self,
        settings: AugmentSettings,
        clips: Tensor,
        seed: int,
        rate: int = RATE,
        keep_level: bool = False,
    ) -> None:
        self._settings, self._rate, self._keep_level = settings, rate, keep_level
        self._clips = clips
        self._generator = torch.Generator().manual_seed(seed)
        self._frequencies = torch.fft.rfftfreq(clips.shape[-1], 1 / rate)

    def __call__(
        self,
        spacings: Tensor,
        recorded_noise: Tensor | None = None,
        needs_shift: Tensor | None = None,
        dry: Tensor | None = None,
    ) -> Augmented:
        """Corrupt the clips.

        Args:
            spacings: `(scenes,)`, in metres.
            recorded_noise: Of the shape of the clips.
            needs_shift: `(scenes,)`: the scenes to which `stereo_shift` applies.
            dry: Of the shape of the clips. The clean view is this, shifted and swapped alone.
        """
        settings = self._settings
        signs = 1 - 2 * self._chance(settings.swap)
        shifts = self._shifts(needs_shift)
        band = self._pass_band()
        clean = _unit_power(torch.fft.rfft(self._clips) * band)
        noise = self._noise(spacings, recorded_noise)
        # Half of the time the band limit is the source's, and the noise fills the empty bands.
        noise = _unit_power(noise * torch.lerp(band, torch.ones(()), self._chance(0.5)))
        noise_level = self._chance(settings.noise) * 10 ** (-self._uniform(*settings.snr_db) / 20)
        noisy = clean + noise_level * noise + self._second_source(clean)
        if settings.directional:
            noisy += self._directional_noise(spacings)

        shift_phase = math.pi * self._frequencies * torch.cat([shifts, -shifts], dim=-2)
        views = torch.stack([noisy, clean]) * self._microphones(shift_phase)
        if dry is not None:
            views[1] = _unit_power(torch.fft.rfft(dry) * band) * torch.exp(1j * shift_phase)
        trim = margin(self._rate)
        views = torch.fft.irfft(views, self._clips.shape[-1], norm="forward")[..., trim:-trim]
        if settings.clipping:
            views[0] = self._clipped(views[0])
        if self._keep_level:
            recorded = self._clips if dry is None else dry
            level = recorded.square().mean((-2, -1), keepdim=True).sqrt()
            views = (views * level).clamp(-1, 1)
        noisy, clean = _swap(views, signs < 0)
        return Augmented(noisy, clean, signs[..., 0, 0], shifts[..., 0, 0])

    def _shifts(self, needs_shift: Tensor | None) -> Tensor:
        """The delay that is added to each clip, in seconds."""
        settings = self._settings
        share = torch.tensor(settings.shift)
        if needs_shift is not None:
            share = share.maximum(settings.stereo_shift * needs_shift.view(-1, 1, 1, 1))
        shifts = self._uniform(-1, 1) * self._chance(share) * settings.max_shift_ms / 1000
        step = settings.shift_step / self._rate
        return (shifts / step).round() * step if step else shifts

    def _uniform(self, low: float, high: float, channels: int = 1) -> Tensor:
        shape = (*self._clips.shape[:2], channels, 1)
        return low + (high - low) * torch.rand(shape, generator=self._generator)

    def _chance(self, share: float | Tensor) -> Tensor:
        return (self._uniform(0, 1) < share).float()

    def _pass_band(self) -> Tensor:
        """Telephone bandwidth, a random low-pass, or no limit."""
        telephone = self._chance(0.5)
        low = telephone * self._uniform(200, 400) + 1
        high = torch.lerp(self._uniform(2000, 7500), self._uniform(3300, 3900), telephone)
        band = torch.sigmoid((high - self._frequencies) / 40)
        band = band * torch.sigmoid((self._frequencies - low) / 25)
        return torch.where(self._chance(self._settings.band_limit) > 0, band, 1.0)

    def _white_noise(self, channels: int) -> Tensor:
        shape = (*self._clips.shape[:2], channels, len(self._frequencies))
        return torch.randn(shape, dtype=torch.complex64, generator=self._generator)

    def _colour(self) -> Tensor:
        """A gain over frequency, from white to brown."""
        return torch.exp(-self._uniform(0, 1) * (self._frequencies + 100).log())

    def _noise(self, spacings: Tensor, recorded: Tensor | None) -> Tensor:
        white = self._white_noise(channels=2)
        if not self._settings.diffuse:
            return white
        field = white * self._colour()
        if recorded is not None:
            field = torch.where(self._chance(0.6) > 0, torch.fft.rfft(recorded), field)
        # An isotropic field has the coherence sinc(2 f d / c); wind and electronics have none.
        coherence = torch.sinc(2 * self._frequencies * spacings.view(-1, 1, 1, 1) / SPEED_OF_SOUND)
        coherence = coherence * self._chance(0.8)
        first, other = field.split(1, dim=-2)
        second = coherence * first + (1 - coherence**2).sqrt() * other
        diffuse = torch.cat([first, second], dim=-2)
        return torch.where(self._chance(self._settings.diffuse) > 0, diffuse, white)

    def _directional_noise(self, spacings: Tensor) -> Tensor:
        settings = self._settings
        longest = spacings.view(-1, 1, 1, 1) / SPEED_OF_SOUND
        delays = longest * self._uniform(0, math.pi).cos() * self._chance(0.5)
        phase = math.pi * self._frequencies * torch.cat([delays, -delays], dim=-2)
        noise = self._white_noise(channels=1) * torch.polar(self._colour(), phase)
        level = 10 ** (self._uniform(*settings.directional_db) / 20)
        return _unit_power(noise) * (level * self._chance(settings.directional))

    def _clipped(self, clips: Tensor) -> Tensor:
        peak = clips.abs().amax((-2, -1), keepdim=True)
        limit = peak * (1 - self._chance(self._settings.clipping) * self._uniform(0, _MAX_CLIPPED))
        return clips.clamp(-limit, limit)

    def _microphones(self, shift_phase: Tensor) -> Tensor:
        """Each channel's gain and colour, and the phase of its half of the shift."""
        mismatched = self._chance(self._settings.mismatch)
        octaves = torch.log2(self._frequencies + 100)
        ripple = torch.sin(octaves * self._uniform(0.3, 2, 2) + self._uniform(0, 2 * math.pi, 2))
        gain = self._uniform(*self._settings.gain, 2) * torch.exp(0.3 * mismatched * ripple)
        # Capsules differ in their low-frequency corner, which turns the phase of the bass.
        phase = mismatched * self._uniform(0, 30, 2) / (self._frequencies + 30)
        phase = phase + shift_phase
        return torch.complex(gain * phase.cos(), gain * phase.sin())

    def _second_source(self, clean: Tensor) -> Tensor:
        """For each moment, a quieter clip from a different other scene, perhaps mirrored."""
        scenes, moments = clean.shape[:2]
        moment = torch.arange(moments)
        other = (torch.arange(scenes)[:, None] + 1 + moment % max(scenes - 1, 1)) % scenes
        level = self._chance(self._settings.mixture) * self._uniform(*self._settings.mixture_level)
        return _swap(clean[other, moment], self._chance(0.5) > 0) * level


def _swap(pairs: Tensor, chosen: Tensor) -> Tensor:
    """Swap the channels of `(..., scenes, moments, 2, n)` where `chosen` says so."""
    scene, moment = chosen[..., 0, 0].nonzero(as_tuple=True)
    pairs[..., scene, moment, :, :] = pairs[..., scene, moment, :, :].flip(-2)
    return pairs


def _unit_power(spectra: Tensor) -> Tensor:
    """Scale one-sided spectra so that their waveforms have unit power (Parseval)."""
    size = torch.linalg.vector_norm(torch.view_as_real(spectra).flatten(-3), dim=-1)
    return spectra * (1 / (size + 1e-12))[..., None, None]
