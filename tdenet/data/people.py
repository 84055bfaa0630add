"""People: each one's voice, and what a face encoder makes of their face."""

import logging
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.data.layouts import entry_of
from tdenet.data.manifest import Manifest, index, name_hash
from tdenet.data.speaker_list import choose_speakers, read_speakers
from tdenet.errors import TdenetError, import_extra
from tdenet.io.atomic import StrPath
from tdenet.io.audio import VIDEO_SUFFIXES, find_files
from tdenet.io.decoder import Samples
from tdenet.io.faces import CROP_SIZE, Crop, find_faces
from tdenet.io.images import PHOTO_SUFFIXES
from tdenet.io.progress import track
from tdenet.settings import Settings

log = logging.getLogger(__name__)

_CONTEXT_S = 2  # Long enough to hold speech as well as a pause, and so to tell them apart.
_ACTIVE_LEVEL = 0.5  # The share of the RMS at which the test sets, too, count speech as active.
_BLOCK = 250  # Levels are measured over 16 ms, which is shorter than any syllable.


class PeopleSettings(Settings):
    """How much of a corpus of voices and faces is used."""

    count: int = Field(default=500, ge=2)
    """The most people. Of more, a choice that depends on their names alone is taken."""
    faces: int = Field(default=32, ge=1, le=4096)
    """The most pictures of each."""
    speakers: str | None = None
    """A file that names the people to use: a table with a `speaker` column, or a name a line."""


@dataclass(frozen=True)
class FaceFeatures:
    """A function from face crops to their fixed features, and the crop that it expects."""

    freeze: Callable[[Tensor], Tensor] = lambda crops: crops
    crop: Crop = "tight"

    def __call__(self, crops: Tensor) -> Tensor:
        return self.freeze(crops)


class People(Corpus):
    """A corpus whose files are in the order of their speakers, who each have `faces`."""

    def __init__(self, voices: Sequence[Manifest], faces: Sequence[Tensor]) -> None:
        super().__init__(Manifest.join(voices), downmix=True)
        self.faces = faces
        self._edges = np.cumsum([0, *(voice.durations.sum() for voice in voices)])
        self.fingerprint = zlib.crc32(np.array([*map(len, faces)]).tobytes(), self.fingerprint)

    def __len__(self) -> int:
        return len(self.faces)

    def speech(
        self, person: int, length: int, rng: np.random.Generator, active: int | None = None
    ) -> Samples:
        """`(length,)` samples that have at least half of the RMS of the seconds around them.

        With `active`, that holds for so many at the start, and the utterance may end after them.
        """
        span, active = (self._edges[person], self._edges[person + 1]), active or length
        [around] = self.excerpt(length + _CONTEXT_S * RATE, rng, span)
        blocks = around[: len(around) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
        power, count = np.einsum("bt,bt->b", blocks, blocks), -(-active // _BLOCK)
        spans = np.convolve(power, np.ones(count) / count, "valid")
        floor = min(_ACTIVE_LEVEL**2 * power.mean(), spans.max())
        start = _BLOCK * rng.choice(np.flatnonzero(spans >= floor))
        return np.pad(around[start : start + length], (0, max(start + length - len(around), 0)))

    def face(self, person: int, rng: np.random.Generator) -> Tensor:
        """One of the person's faces."""
        return self.faces[person][rng.integers(len(self.faces[person]))]


def find_people(
    roots: Sequence[StrPath],
    settings: PeopleSettings,
    freeze: Callable[[Tensor], Tensor] = lambda crops: crops,
) -> tuple[list[Manifest], list[Tensor]]:
    """Each person's audio, and `freeze` of their face crops. A person is a folder.

    The crops are tight, unless `freeze` is a `FaceFeatures` that asks for wide ones.
    """
    import_extra("facenet_pytorch", "faces")
    crop = freeze.crop if isinstance(freeze, FaceFeatures) else "tight"
    listed = None if settings.speakers is None else read_speakers(settings.speakers)
    audio = Manifest.join([index(root, downmix=True) for root in roots]).part(test=False)
    pictures, persons = _pictures_by_person(roots), np.unique(audio.groups).tolist()
    names = {name_hash(name): name for name in pictures}
    if listed is not None:
        present = [names[person] for person in persons if person in names]
        persons = [name_hash(name) for name in choose_speakers(present, listed, settings.speakers)]
    voices, faces, faceless = [], [], []
    for person in track(persons, "Finding faces"):
        voice = audio.select(audio.groups == person)
        paths = pictures[names[person]] if person in names else []
        if len(crops := _crops(paths, settings.faces, crop)):
            voices.append(voice)
            faces.append(freeze(torch.from_numpy(crops)))
        else:
            faceless.append(voice.path(0))
        if len(voices) == settings.count:
            break
    if len(voices) < 2:
        raise TdenetError(
            f"{roots[0]}: needs two people with a voice and a face, and has {len(voices)}; "
            "give each a folder of videos, or of audio and photos"
        )
    if faceless:
        log.warning(
            "skipped %d people with no face; the first speaks in %s", len(faceless), faceless[0]
        )
    return voices, faces


def hold_out(
    voices: Sequence[Manifest], faces: Sequence[Tensor], share: float
) -> tuple[People, People]:
    """The same people twice: with most of their files and pictures, and with the other `share`."""
    kept, held = zip(*(voice.split(share) for voice in voices), strict=True)
    cuts = [len(pictures) - max(round(share * len(pictures)), 1) for pictures in faces]
    return (
        People(kept, [pictures[: max(cut, 1)] for pictures, cut in zip(faces, cuts, strict=True)]),
        People(held, [pictures[cut:] for pictures, cut in zip(faces, cuts, strict=True)]),
    )


def _pictures_by_person(roots: Sequence[StrPath]) -> dict[str, list[Path]]:
    pictures = defaultdict(list)
    for root in (Path(root).absolute() for root in roots):
        for path in find_files(root, PHOTO_SUFFIXES | VIDEO_SUFFIXES):
            pictures[entry_of(path, root).group].append(path)
    return pictures


def _crops(paths: list[Path], count: int, crop: Crop) -> np.ndarray:
    """Up to `count` crops, spread evenly over the files."""
    chosen = paths[:: max(len(paths) // count, 1)][:count]
    crops = [np.zeros((0, 3, CROP_SIZE, CROP_SIZE), np.uint8)]
    for path in chosen:
        try:
            crops.append(find_faces(path, count // len(chosen), crop))
        except TdenetError as error:
            log.warning("skipped %s", error)
    return np.concatenate(crops)
