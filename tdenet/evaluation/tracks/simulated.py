"""Simulated meetings on disk: a folder for each kind, with a WAV and a CSV for each meeting."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from tdenet.activity import RATE
from tdenet.data.corpus import Corpus
from tdenet.errors import TdenetError, too_new
from tdenet.evaluation.datasets.clips import STORED_PEAK
from tdenet.evaluation.metrics import check_trials
from tdenet.evaluation.tracks.scenes import KINDS, check_meeting, simulate_meeting
from tdenet.evaluation.tracks.truth import LabelledRecording, TrueTracks, row_vectors
from tdenet.io.atomic import StrPath, atomic_path, check_new_folder, write_text
from tdenet.io.audio import write_wav
from tdenet.io.geometry import Mics, read_geometry
from tdenet.io.progress import track
from tdenet.io.tables import csv_line, read_table
from tdenet.io.text import read_text
from tdenet.ops.angles import angles_deg
from tdenet.settings import unknown

FORMAT_VERSION = 1
INDEX_NAME = "meetings.json"
_COLUMNS = "time_s", "source", "azimuth_deg", "elevation_deg", "active"


def simulate_meetings(
    speech: StrPath,
    out: StrPath,
    *,
    mics: Mics = "respeaker-usb",
    meetings: int = 40,
    kinds: Sequence[str] = tuple(KINDS),
    rt60: float = 0.5,
    seed: int = 0,
) -> Path:
    """Build a test set for tracking in the new folder `out`, with `meetings` of each kind.

    The kinds are `one`, `two` or `three` talkers, two with one `walking`, one and a `fan`, and
    `hiss` alone. The microphones are in free air.
    """
    check_trials(meetings, seed)
    if strange := [kind for kind in kinds if kind not in KINDS]:
        raise TdenetError(unknown("kind of meeting", strange[0], KINDS))
    geometry = read_geometry(mics)
    check_meeting(geometry, rt60)
    check_new_folder(out)
    corpus = Corpus.for_testing(speech)
    names = [(kind, number) for kind in dict.fromkeys(kinds) for number in range(meetings)]
    with atomic_path(out) as root:
        for kind, number in track(names, "Simulating meetings"):
            rng = np.random.default_rng([seed, list(KINDS).index(kind), number])
            audio, truth = simulate_meeting(KINDS[kind], corpus, geometry.positions, rt60, rng)
            path = root / kind / f"{number:04d}.wav"
            write_wav(path, audio * (STORED_PEAK / np.abs(audio).max()), RATE)
            write_text(path.with_suffix(".csv"), _to_csv(truth))
        index = {"format_version": FORMAT_VERSION, "mics": geometry.positions.tolist()}
        write_text(root / INDEX_NAME, json.dumps(index | {"rt60": rt60, "seed": seed}, indent=1))
    return Path(out)


def read_meetings(root: Path) -> list[LabelledRecording]:
    """The meetings that `simulate_meetings` wrote."""
    path = root / INDEX_NAME
    text = read_text(path)
    try:
        index = json.loads(text)
        version, positions = int(index["format_version"]), np.array(index["mics"], float)
    except (ValueError, KeyError, TypeError) as error:
        raise TdenetError("needs JSON with the keys 'format_version' and 'mics'", path) from error
    if version > FORMAT_VERSION:
        raise TdenetError(too_new(version, FORMAT_VERSION), path)
    geometry = read_geometry(positions)
    return [
        LabelledRecording(audio, kind, _from_csv(audio.with_suffix(".csv")), geometry)
        for kind in KINDS
        for audio in sorted(root.glob(f"{kind}/[!.]*.wav"))
    ]


def _to_csv(truth: TrueTracks) -> str:
    """A row for each frame and source, or one with a time alone for a frame with no source."""
    angles = torch.stack(angles_deg(torch.from_numpy(truth.vectors)), dim=-1).numpy().round(2)
    lines = [csv_line(_COLUMNS)]
    for time, frame, active in zip(truth.times.round(6), angles, truth.active, strict=True):
        rows = [[source, *frame[source], int(active[source])] for source in range(len(active))]
        lines += [csv_line([time, *row]) for row in rows or [[""] * 4]]
    return "".join(lines)


def _from_csv(path: Path) -> TrueTracks:
    rows = read_table(path, [(name,) for name in _COLUMNS])
    times = np.unique([row.number("time_s") for row in rows])
    rows = [row for row in rows if row["source"]]
    frames = np.searchsorted(times, [row.number("time_s") for row in rows])
    vectors = row_vectors(rows, "azimuth_deg", "elevation_deg")
    active = [row.number("active") > 0 for row in rows]
    return TrueTracks.from_rows(times, frames, [row["source"] for row in rows], vectors, active)
