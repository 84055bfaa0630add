"""TDE-Simulation on disk, in the layout that was published with StereoCRW."""

import functools
import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from tdenet.data import RATE
from tdenet.data.corpus import Corpus
from tdenet.errors import TdenetError
from tdenet.evaluation.datasets.clips import FRAME_HOP, FRAME_SKIP, CleanRecording, read_pair
from tdenet.evaluation.datasets.labels import published_folder
from tdenet.evaluation.datasets.rooms import check_rt60, simulated_recordings
from tdenet.io.atomic import StrPath, atomic_path, check_new_folder, write_text
from tdenet.io.audio import write_wav
from tdenet.io.progress import track
from tdenet.io.tables import csv_line, read_table
from tdenet.io.text import read_text

FORMAT_VERSION = 1
"""In `meta.json`. The authors' own set has none, and is known by that."""
_PUBLISHED_ROOT = "./data/TDE-Simulation"
_SPLIT = re.compile(r"test_RT60_(\d+\.?\d*)\.csv")


def simulate(
    speech: StrPath,
    out: StrPath,
    *,
    rt60s: Sequence[float] = (0.1, 0.5),
    samples: int = 600,
    seconds: float = 3.0,
    seed: int = 0,
) -> Path:
    """Build TDE-Simulation in the new folder `out`, from any folder of speech.

    For each nominal RT60 it holds `samples` noise-free recordings, and lists up to ten clips of
    active speech in each. Noise and distractors are added when it is evaluated.
    """
    for rt60 in rt60s:
        check_rt60(rt60)
    if not (samples > 0 and 0.5 <= seconds <= 60 and seed >= 0):
        raise TdenetError("simulate needs at least 1 sample, of 0.5 to 60 s, and a seed from 0 up")
    check_new_folder(out)
    corpus = Corpus.for_testing(speech)
    with atomic_path(out) as root:
        for rt60 in dict.fromkeys(rt60s):
            name, lines = f"RT60_{float(rt60)}", [csv_line(["path", "start_time"])]
            recordings = simulated_recordings(corpus, rt60, samples, seconds=seconds, seed=seed)
            steps = track(recordings, name, samples)
            for number, (recording, meta) in enumerate(steps):
                folder = f"ProcessedData/{name}/sample-{number:04d}"
                write_wav(root / folder / "audio.wav", recording.load(), RATE)
                meta["format_version"] = FORMAT_VERSION
                write_text(root / folder / "meta.json", json.dumps(meta, indent=1))
                frames = ((start - FRAME_SKIP) // FRAME_HOP for start in recording.starts)
                lines += [csv_line([f"{_PUBLISHED_ROOT}/{folder}", frame]) for frame in frames]
            write_text(root / "data-split" / f"test_{name}.csv", "".join(lines))
    return Path(out)


def find_splits(root: Path) -> dict[float, Path]:
    """The split files of a simulated set, by nominal RT60."""
    names = (_SPLIT.fullmatch(path.name) for path in root.glob("data-split/*.csv"))
    if splits := {float(name[1]): root / "data-split" / name[0] for name in names if name}:
        return dict(sorted(splits.items()))
    raise TdenetError("has no data-split/test_RT60_*.csv; make one with tdenet simulate", root)


def read_split(split: Path) -> list[CleanRecording]:
    """The recordings that a split lists. Their audio is read when it is needed."""
    starts = defaultdict(list)
    for row in read_table(split, [("path",), ("start_time",)]):
        frame = row.number("start_time")
        if not frame.is_integer() or frame < 0:
            raise row.error(f"start_time is a frame index, and cannot be {frame:g}")
        folder = published_folder(row, split.parents[1])
        starts[folder].append(FRAME_SKIP + int(frame) * FRAME_HOP)
    return [_recording(folder, frames) for folder, frames in starts.items()]


def _recording(folder: Path, starts: list[int]) -> CleanRecording:
    path = folder / "meta.json"
    text = read_text(path)
    try:
        meta = json.loads(text)
        delay, room = float(meta["itd"]), str(meta["Room Dim"])
        version = meta.get("format_version", 0)
        is_readable = math.isfinite(delay) and version <= FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise TdenetError("needs JSON with the keys 'itd' and 'Room Dim'", path) from error
    if not is_readable:
        raise TdenetError("has no finite 'itd', or is from a later release", path)
    load = functools.partial(read_pair, folder / "audio.wav")
    return CleanRecording(load, delay, starts, room, is_published="format_version" not in meta)
