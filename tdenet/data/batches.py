"""Training batches. Batch `n` depends on the seed and `n` alone, so any run can resume exactly."""

from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.utils.data import Dataset

from tdenet.data.augment import Augmenter, AugmentSettings, margin
from tdenet.data.corpora import Corpora
from tdenet.data.delay_spread import has_usual_delay
from tdenet.data.meeting_sounds import MeetingSettings
from tdenet.data.rooms import room_bank
from tdenet.data.scenes import SceneSampler, SceneSettings, cut_moments

_Length = Annotated[int, Field(ge=256, le=160_000)]


class BatchSettings(SceneSettings):
    """The scenes, and how clips are cut from them and corrupted."""

    clip_lengths: dict[_Length, Annotated[float, Field(gt=0)]] = Field(
        default={1152: 1.0}, min_length=1
    )
    """Lengths in samples at the estimator's rate, and the odds that a batch has each."""
    batch_size: int = Field(default=64, gt=0)
    """Clips of `reference_length` in a batch. A batch of longer clips holds fewer."""
    reference_length: _Length = 1152
    """In samples."""
    moments: int = Field(default=8, gt=0, le=64)
    """Clips cut from each scene. Long clips come in fewer, but never fewer than two."""
    augment: AugmentSettings = AugmentSettings()
    meetings: MeetingSettings | None = None
    """If set, a clip is a meeting of several sources, which is what a tracker trains on."""

    def draw_length(self, rng: np.random.Generator) -> int:
        odds = np.array(list(self.clip_lengths.values()))
        return int(rng.choice(list(self.clip_lengths), p=odds / odds.sum()))


class Sources(NamedTuple):
    """Who sounds where in a batch of meetings. A meeting with fewer sources has silent ones."""

    max_delays: Tensor
    """`(scenes,)`: each pair's longest delay in seconds, with an error as a user's has."""
    delays: Tensor
    """`(scenes, sources, frames)`: the truth in seconds. No label-free loss reads it."""
    sounding: Tensor
    """`(scenes, sources, frames)`: whether the dry sound is active. That too is a label."""
    steadiness: Tensor
    """`(scenes, sources, frames)`: 0 for a sound that comes and goes, 1 for one that does not, and
    between where either may be said. It is measured on the sound."""
    stems: Tensor | None
    """`(scenes, sources, 2, time)`: what the pair hears of each source, if the recipe asks."""


class Batch(NamedTuple):
    """Several moments of several scenes. A clip's delay is `signs * (delays + shifts)`."""

    clips: Tensor
    """`(scenes, moments, 2, time)`"""
    clean: Tensor
    """The clips without added noise or a second source."""
    signs: Tensor
    """`(scenes, moments)`: −1 where the channels were swapped."""
    shifts: Tensor
    """`(scenes, moments)`: the delay that was added, in seconds."""
    scenes: Tensor
    """`(scenes, 2, time)`: the whole of each scene, uncorrupted."""
    delays: Tensor
    """`(scenes,)`: the truth in seconds, NaN for real stereo. No self-supervised loss reads it."""
    faces: Tensor | None = None
    """`(scenes * moments, ...)`: frozen features of the face whose delay each clip asks for."""
    sources: Sources | None = None

    def clip_delays(self) -> Tensor:
        """`(scenes, moments)`: the true delay of each clip."""
        return self.signs * (self.delays[:, None] + self.shifts)


class Batches(Dataset[Batch]):
    """An endless, numbered supply of batches."""

    def __init__(self, settings: BatchSettings, corpora: Corpora, seed: int) -> None:
        self._settings, self._corpora, self._seed = settings, corpora, seed
        self._sampler = SceneSampler(settings, corpora)

    def prepare(self) -> None:
        """Simulate the rooms now if they will be needed, so that loader workers share them."""
        settings, corpora = self._settings, self._corpora
        has_mono = corpora.main.has_mono or corpora.sounds
        makes_mono = settings.lab_signals or settings.claps or settings.stereo_as_mono
        if settings.pairs == "rooms" and (has_mono or makes_mono):
            room_bank(settings.rooms, corpora.main.rate)

    def __getitem__(self, number: int) -> Batch:
        settings, rng = self._settings, np.random.default_rng([self._seed, number])
        length, count = self._draw_size(rng)
        moments = min(settings.moments, max(2 * round(count / 12), 2))
        padded = length + 2 * margin(self._corpora.main.rate)
        scenes = self._sampler.scenes(max(round(count / moments), 2), padded * (moments + 1), rng)
        if scenes.dry is None:
            clips, dry = torch.from_numpy(cut_moments(scenes.samples, moments, padded, rng)), None
        else:
            both = np.concatenate([scenes.samples, scenes.dry], axis=1)
            clips, dry = torch.from_numpy(cut_moments(both, moments, padded, rng)).chunk(2, dim=2)

        delays, spacings = torch.tensor(scenes.delays), torch.tensor(scenes.spacings)
        augment = self._augmenter(settings.augment, clips, rng)
        needs_shift = delays.isnan() & self._shifts_stereo
        augmented = augment(spacings, self._recorded_noise(clips.shape, rng), needs_shift, dry)
        return Batch(*augmented, torch.from_numpy(scenes.samples), delays)

    @cached_property
    def _shifts_stereo(self) -> bool:
        """Shifting also hides what the user's own room and head do to each delay, so it is kept
        for the corpora that need it."""
        corpus, is_wanted = self._corpora.main, self._settings.augment.stereo_shift > 0
        return is_wanted and corpus.has_stereo and has_usual_delay(corpus)

    def _augmenter(
        self, settings: AugmentSettings, clips: Tensor, rng: np.random.Generator
    ) -> Augmenter:
        corpus, seed = self._corpora.main, int(rng.integers(1 << 62))
        return Augmenter(settings, clips, seed, corpus.rate, corpus.keep_level)

    def _draw_size(self, rng: np.random.Generator) -> tuple[int, float]:
        """The length of a batch's clips, and about how many it holds."""
        settings = self._settings
        length = settings.draw_length(rng)
        return length, settings.batch_size * min(settings.reference_length / length, 1)

    def _recorded_noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor | None:
        if (noise := self._corpora.noise) is None:
            return None
        scenes, moments, channels, length = shape
        excerpts = [noise.excerpt(moments * channels * length, rng) for _ in range(scenes)]
        return torch.from_numpy(np.stack(excerpts)).reshape(shape)
