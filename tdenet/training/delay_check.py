"""Fixed scenes with known delays, on which a model in training is compared with GCC-PHAT."""

import torch
from scipy import stats
from torch import Tensor

from tdenet.data import samples_at
from tdenet.data.augment import AugmentSettings
from tdenet.data.batches import Batch, Batches, BatchSettings
from tdenet.data.corpora import Corpora
from tdenet.data.mixtures import Mixtures
from tdenet.data.people import People
from tdenet.data.rooms import RoomSettings
from tdenet.data.voices import WithVoices
from tdenet.estimators import Estimator, load_estimator
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.io.progress import track
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search
from tdenet.training.faces import with_faces
from tdenet.training.recipe import Recipe
from tdenet.training.recipe_data import prepare_once

BASELINES = (BASELINE_METHOD, "gcc-phat")

# The conditions of the paper's main table, widened a little. No recipe changes them, so that the
# figures of different runs on the same audio can be compared.
_ROOMS = RoomSettings(count=200, rt60=(0.2, 0.7), spacing=(0.15, 0.35))
_IN_ROOMS = AugmentSettings(gain=(1, 1), shift=0, snr_db=(5, 15), mixture=0)
_CLIP_LENGTH = 1152
_SCENE_S = 0.5  # Long enough to cut a clip from where the source sounds.
# Two voices of about one level, for 0.96 s, as in the paper's test with faces. A model that trains
# on shorter clips gets its longest.
_MIXED = AugmentSettings(gain=(1, 1), snr_db=(25, 35), mixture=1, mixture_level=(0.7, 1.4))
_MIXTURE_LENGTH = 15_360
_SEED = 3
# For each validation batch, so about a thousand by default. A recipe with smaller batches gets as
# many as its batch has, which keeps the check of a slow network near the cost of its validation.
_CLIPS_A_BATCH = 24

# Adapting to one real room may cost this share of the error in simulated rooms, and is still kept.
ALLOWED_COST = 0.03
# A model that costs just that much is refused at one validation in forty.
_CERTAINTY = 0.975
# The test alone lets a model pass that is 10 % worse on a thousand clips. So with this many clips,
# chance excuses at most 2 % more. On fewer, the mean is too noisy to be taken at its word.
_MANY_CLIPS, _MAX_CHANCE = 480, 0.02


class DelayCheck:
    """One rank's part of the scenes. They are drawn once, from the held-out audio.

    A row of clips stands for each validation batch. In rooms, the first half of a row is the audio
    itself, mixed down, and the second half is synthetic voices. For a model that takes faces, each
    clip is a mixture of two people with known shifts.
    """

    def __init__(self, recipe: Recipe, corpora: Corpora, rank: int = 0, ranks: int = 1) -> None:
        self._search = Search(corpora.main.rate)
        self._half = max(min(recipe.data.batch_size, _CLIPS_A_BATCH) // 2, 1)
        self.has_voices = not isinstance(corpora.main, People)
        sources = self._in_rooms(corpora) if self.has_voices else [self._mixtures(recipe, corpora)]
        self._shape = recipe.trainer.validation_batches, len(sources), self._half
        rows = range(rank, recipe.trainer.validation_batches, ranks)
        self._batches = {
            (row, part): _first_clips(source[row], self._half)
            for row in track(rows, "Drawing scenes with known delays")
            for part, source in enumerate(sources)
        }
        self.baselines = {name: self.errors(load_estimator(name)) for name in BASELINES}
        """The `errors` of each form of GCC-PHAT."""

    @torch.no_grad()
    def errors(self, estimator: Estimator) -> Tensor:
        """Absolute errors `(rows, parts, clips)` in seconds; zero in the rows of other ranks."""
        errors = torch.zeros(self._shape)
        for place, batch in track(self._batches.items(), "Measuring the delay error"):
            model = DelayModel(with_faces(estimator, batch), self._search)
            delays = model(batch.clips[:, 0].to(model.device)).delay.cpu()
            # No answer counts as the answer zero.
            errors[place] = (delays.nan_to_num() - batch.clip_delays()[:, 0]).abs()
        return errors

    def _in_rooms(self, corpora: Corpora) -> list[Batches]:
        length = samples_at(corpora.main.rate, _CLIP_LENGTH)
        settings = BatchSettings(
            rooms=_ROOMS,
            seconds=_SCENE_S,
            clip_lengths={length: 1},
            reference_length=length,
            batch_size=self._half,
            moments=1,
            augment=_IN_ROOMS,
        )
        recorded = Batches(settings, Corpora(corpora.main.downmixed()), _SEED)
        synthetic = Batches(settings, Corpora(WithVoices(corpora.main, share=1)), _SEED + 1)
        prepare_once(recorded, _ROOMS)
        return [recorded, synthetic]

    def _mixtures(self, recipe: Recipe, corpora: Corpora) -> Batches:
        length = min(samples_at(corpora.main.rate, _MIXTURE_LENGTH), max(recipe.data.clip_lengths))
        settings = BatchSettings(
            clip_lengths={length: 1},
            reference_length=length,
            batch_size=2 * self._half,
            reverb_rt60=(0.01, 0.6),
            augment=_MIXED,
        )
        return Mixtures(settings, Corpora(corpora.main), _SEED)


def _first_clips(batch: Batch, count: int) -> Batch:
    """The first moment of `count` scenes. In a mixture, that face's owner is always heard."""
    clips = batch.clips[:count, :1].clone()
    signs, shifts = batch.signs[:count, :1], batch.shifts[:count, :1]
    faces = None if batch.faces is None else batch.faces[:: batch.clips.shape[1]][:count]
    return Batch(clips, clips, signs, shifts, clips[:, 0], batch.delays[:count], faces)


def is_clearly_worse(errors: Tensor, reference: Tensor) -> bool:
    """Whether a paired t-test finds the mean of `errors` over 3 % above that of `reference`.

    With many clips, a mean that is over 5 % above is worse whatever the test says.

    Both are `DelayCheck.errors`. If one has more rows, those that they share are compared.
    """
    rows = min(len(errors), len(reference))
    excess = (errors[:rows] - (1 + ALLOWED_COST) * reference[:rows]).flatten()
    if len(excess) < 2:
        return False
    standard_error = float(excess.std()) / len(excess) ** 0.5
    chance = stats.t.ppf(_CERTAINTY, len(excess) - 1) * standard_error
    if len(excess) >= _MANY_CLIPS:
        chance = min(chance, _MAX_CHANCE * float(reference[:rows].mean()))
    return bool(float(excess.mean()) > chance)
