"""Batches for equation 6 of Chen et al.: two voices, each with its own shift, and their faces."""

import numpy as np
import torch
from scipy import fft

from tdenet.data.augment import margin
from tdenet.data.batches import Batch, Batches
from tdenet.data.people import People
from tdenet.data.rooms import response_length
from tdenet.data.scenes import UNKNOWN_SPACING, random_reverb

# The share of mixtures whose second face is of someone who is not heard. More would teach more
# doubt, and leave fewer clips that teach a voice.
_ABSENT_SPEAKERS = 0.2


class Mixtures(Batches):
    """A scene is a mixture, and its two moments are that same clip with each speaker's face.

    At times the second face is not heard: `augment.mixture` leaves its voice out, or a third
    person's takes its place. It still comes with a shift, which nothing can find, and so teaches
    the model doubt.
    """

    def prepare(self) -> None:
        """No rooms are needed."""

    def __getitem__(self, number: int) -> Batch:
        settings, people = self._settings, self._corpora.main
        assert isinstance(people, People)
        rng = np.random.default_rng([self._seed, number])
        length, clips = self._draw_size(rng)
        speakers = [
            rng.choice(len(people), 2, replace=False) for _ in range(max(round(clips / 2), 1))
        ]
        voices = self._voices(people, np.ravel(speakers), length + 2 * margin(people.rate), rng)
        voices = voices.unflatten(0, (-1, 2))

        alone = settings.augment.model_copy(update={"mixture": 0.0})
        augment = self._augmenter(alone, voices, rng)
        spacings = torch.full((len(voices),), UNKNOWN_SPACING)
        noisy, clean, signs, shifts = augment(spacings, self._recorded_noise(voices.shape, rng))
        levels = rng.uniform(*settings.augment.mixture_level, len(voices))
        levels *= rng.random(len(voices)) < settings.augment.mixture
        gains = torch.from_numpy(levels).float().view(-1, 1, 1)
        if people.keep_level:  # The second voice's level is relative to the first's.
            first, second = voices.square().mean((-2, -1), keepdim=True).sqrt().unbind(1)
            gains = (gains * first / second).where(second > 0, 0)
            mixture = (noisy[:, 0] + gains * noisy[:, 1]).clamp(-1, 1)
        else:
            mixture = noisy[:, 0] + gains * noisy[:, 1]
        if len(people) > 2:
            for row in np.flatnonzero(rng.random(len(speakers)) < _ABSENT_SPEAKERS):
                speakers[row][1] = rng.choice(np.setdiff1d(np.arange(len(people)), speakers[row]))
                shifts[row, 1] = rng.uniform(-1, 1) * settings.augment.max_shift_ms / 1000
        faces = torch.stack([people.face(person, rng) for person in np.ravel(speakers).tolist()])
        both = torch.stack([mixture, mixture], dim=1)
        return Batch(both, clean, signs, shifts, mixture, torch.zeros(len(voices)), faces)

    def _voices(
        self, people: People, speakers: np.ndarray, length: int, rng: np.random.Generator
    ) -> torch.Tensor:
        """`(speakers, 2, length)`: each voice in both channels, some with reverberation."""
        voices = np.empty((len(speakers), 2, length), np.float32)
        size = fft.next_fast_len(length + response_length(people.rate), real=True)
        for voice, person in zip(voices, speakers, strict=True):
            voice[:] = people.speech(person, length, rng)
            response = random_reverb(self._settings, people.rate, rng)
            if response[:, 1:].any():
                spectra = fft.rfft(voice[0], size) * fft.rfft(response, size)
                voice[:] = fft.irfft(spectra, size)[:, :length]
        return torch.from_numpy(voices)
