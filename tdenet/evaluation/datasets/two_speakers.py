"""Two people who talk at once, in the layout that was published with StereoCRW."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy.signal import fftconvolve
from torch import Tensor

from tdenet.data import RATE
from tdenet.data.people import FaceFeatures, People, PeopleSettings, find_people
from tdenet.errors import TdenetError
from tdenet.evaluation.datasets.clips import FRAME_SKIP, STORED_PEAK
from tdenet.evaluation.datasets.labels import published_folder
from tdenet.evaluation.datasets.rooms import ROOMS, Placement, check_rt60
from tdenet.io.atomic import StrPath, atomic_path, check_new_folder, write_text
from tdenet.io.audio import find_files, write_wav
from tdenet.io.faces import Crop, as_crop, without_margin
from tdenet.io.images import PHOTO_SUFFIXES, read_photo
from tdenet.io.progress import track
from tdenet.io.tables import Row, csv_line, read_table
from tdenet.io.text import read_text

FORMAT_VERSION = 1
"""In `meta.json`. The authors' own set has none, and is known by that."""
SHORT_LENGTH, LONG_LENGTH = 15_360, 40_800
"""The windows of the paper's table 4: 0.96 and 2.55 s."""
_DATA = "ProcessedData-TDE"
_SPLITS = "data-split/voxceleb-tde"
_FRAME_RATE = 5  # Face crops a second, as in the published set.


@dataclass(frozen=True)
class Mixture:
    """A recording's folder, where its clip starts in samples, and each speaker's delay in s."""

    folder: Path
    start: int
    frame: int
    frame_rate: float
    delays: tuple[float, float]
    is_published: bool
    """The authors' recordings hold noise, and wide crops of the faces in every frame."""

    def faces(self, length: int, crop: Crop) -> Tensor:
        """Both speakers' crops `(2, 3, 160, 160)`, from the middle of `length` samples."""
        frame = self.frame + math.floor(length / RATE * self.frame_rate) // 2
        crops = [as_crop(self._face(speaker, frame, crop)) for speaker in range(2)]
        return torch.from_numpy(np.stack(crops))

    def has_faces(self, crop: Crop) -> bool:
        """Whether the faces can be given in this crop. The first sets stored only tight ones."""
        return self.is_published or (self.folder / _face_folder(0, crop)).is_dir()

    def _face(self, speaker: int, frame: int, crop: Crop) -> Image.Image:
        has_own_folder = not self.is_published and self.has_faces(crop)
        folder = self.folder / _face_folder(speaker, crop if has_own_folder else "tight")
        if not (photos := find_files(folder, PHOTO_SUFFIXES)):
            raise TdenetError("holds no pictures", folder)
        picture = read_photo(photos[min(frame, len(photos) - 1)])
        return without_margin(picture) if self.is_published and crop == "tight" else picture


def _face_folder(speaker: int, crop: Crop) -> str:
    return f"speaker{speaker + 1}_faces" + ("_wide" if crop == "wide" else "")


def simulate_speakers(
    people: StrPath, out: StrPath, *, rt60: float = 0.1, samples: int = 600, seed: int = 0
) -> Path:
    """Build the two-speaker simulation of Chen et al. in the new folder `out`.

    `people` has a folder for each person, as in training. In each of the noise-free recordings of
    2.55 s, two of them are equally far away, and equally loud over the first 0.96 s.
    """
    check_rt60(rt60)
    if not (samples > 0 and seed >= 0):
        raise TdenetError("simulate needs at least 1 sample, and a seed from 0 up")
    check_new_folder(out)
    voices, tight = find_people([people], PeopleSettings())
    _, wide = find_people([people], PeopleSettings(), FaceFeatures(crop="wide"))
    speakers, lines = People(voices, tight), [csv_line(["path", "start_time"])]
    with atomic_path(out) as root:
        for number in track(range(samples), "Simulating"):
            folder = f"{_DATA}/Easy/Room-{number % len(ROOMS):03d}/sample-{number:04d}"
            rng = np.random.default_rng([seed, number])
            _write_mixture(root / folder, speakers, wide, number, rt60, rng)
            lines.append(csv_line([f"./data/VoxCeleb2/{folder}", 0]))
        write_text(root / _SPLITS / "Easy" / "test.csv", "".join(lines))
    return Path(out)


def _write_mixture(
    folder: Path,
    speakers: People,
    wide_faces: list[Tensor],
    number: int,
    rt60: float,
    rng: np.random.Generator,
) -> None:
    first = Placement.random(ROOMS[number % len(ROOMS)], rng)
    places = first, Placement.random(first.room, rng, first.distance)
    mixture = np.zeros((2, LONG_LENGTH), np.float32)
    for speaker, person in enumerate(rng.choice(len(speakers), 2, replace=False)):
        dry = speakers.speech(person, LONG_LENGTH, rng, active=SHORT_LENGTH)
        wet = fftconvolve(dry[None], places[speaker].response(rt60), axes=1)[:, :LONG_LENGTH]
        mixture += wet / wet[:, :SHORT_LENGTH].std()
        picture = rng.integers(len(speakers.faces[person]))
        _write_face(folder / _face_folder(speaker, "tight"), speakers.faces[person][picture])
        _write_face(folder / _face_folder(speaker, "wide"), wide_faces[person][picture])
    write_wav(folder / "audio.wav", STORED_PEAK * mixture / np.abs(mixture).max(), RATE)
    meta = {"itd1": places[0].delay, "itd2": places[1].delay, "frame_rate": _FRAME_RATE}
    write_text(folder / "meta.json", json.dumps(meta | {"format_version": FORMAT_VERSION}))


def _write_face(folder: Path, crop: Tensor) -> None:
    with atomic_path(folder / "0.png") as scratch:
        Image.fromarray(crop.permute(1, 2, 0).numpy()).save(scratch)


def speaker_splits(root: Path) -> list[Path]:
    """The test splits of a two-speaker set; none if `root` is something else."""
    return sorted(root.glob(f"{_SPLITS}/*/test.csv"))


def read_mixtures(split: Path) -> list[Mixture]:
    """The clips that a split lists."""
    rows = read_table(split, [("path",)])
    if not rows:
        raise TdenetError("has a header and no rows", split)
    return [_mixture(row, published_folder(row, split.parents[3], _DATA)) for row in rows]


def _mixture(row: Row, folder: Path) -> Mixture:
    frame = row.number("start_time") if row.get("start_time") else 0
    path = folder / "meta.json"
    text = read_text(path)
    try:
        meta = json.loads(text)
        delays = float(meta["itd1"]), float(meta["itd2"])
        start = frame / meta["frame_rate"]
        is_readable = math.isfinite(sum(delays)) and meta.get("format_version", 0) <= FORMAT_VERSION
    except (ValueError, KeyError, TypeError, ZeroDivisionError) as error:
        raise TdenetError("needs JSON with 'itd1', 'itd2' and 'frame_rate'", path) from error
    if not is_readable:
        raise TdenetError("has no finite delays, or is from a later release", path)
    if not 0 <= start < math.inf:
        raise row.error(f"start_time is a frame index, and cannot be {frame:g}")
    is_published = "format_version" not in meta
    first_sample = round(start * RATE) + FRAME_SKIP * is_published
    return Mixture(folder, first_sample, int(frame), meta["frame_rate"], delays, is_published)
