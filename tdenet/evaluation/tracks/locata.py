"""The layout of the LOCATA corpus: `taskN/recordingM/ARRAY`, with positions in the room.

Microphones and sources are both taken into the array's own axes, so the corpus's convention of
angles, whose azimuth 0 is +y, never comes into it.
"""

import itertools
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from tdenet.errors import TdenetError
from tdenet.evaluation.tracks.truth import LabelledRecording, TrueTracks
from tdenet.io.audio import AudioReader
from tdenet.io.geometry import read_geometry
from tdenet.io.tables import Row, read_table
from tdenet.io.text import read_text

_CLOCK = "year", "month", "day", "hour", "minute", "second"
_ROTATION = [f"rotation_{row}{column}" for row in "123" for column in "123"]
_ON_SPHERE = ("eigenmike",)
_MAX_DEPTH = 4  # From the corpus's own folder, which holds `dev` and `eval`.


def find_arrays(root: Path) -> list[Path]:
    """The table of positions of each recording's array, at any level of the corpus."""
    patterns = ("*/" * depth + "position_array_*.txt" for depth in range(_MAX_DEPTH + 1))
    return next((paths for pattern in patterns if (paths := sorted(root.glob(pattern)))), [])


def read_locata(root: Path) -> list[LabelledRecording]:
    """Every recording below `root`, grouped by its task and its array."""
    return [_read_recording(path) for path in find_arrays(root)]


def _read_recording(table: Path) -> LabelledRecording:
    folder, array = table.parent, table.stem.removeprefix("position_array_")
    audio = folder / f"audio_array_{array}.wav"
    with AudioReader(audio) as reader:
        rate = reader.rate
    poses = _read_timed(table, [*"xyz", *_ROTATION, "mic1_x"])
    clock = _seconds(poses)
    required = _read_timed(folder / "required_time.txt", [])
    valid = [row for row in required if "valid_flag" not in row or row.number("valid_flag")]
    moments = _seconds(valid)

    def at_moments(rows: list[Row], columns: Sequence[str]) -> np.ndarray:
        latest = np.searchsorted(_seconds(rows), moments + 1e-4).clip(1) - 1
        return _numbers(rows, columns)[latest]

    centres, rotations = at_moments(poses, "xyz"), at_moments(poses, _ROTATION).reshape(-1, 3, 3)
    vectors, active = [], []
    for path in sorted(folder.glob("position_source_*.txt")):
        offsets = at_moments(_read_timed(path, "xyz"), "xyz") - centres
        local = np.einsum("tji,tj->ti", rotations, offsets)
        vectors.append(local / np.linalg.norm(local, axis=1, keepdims=True))
        name = path.stem.removeprefix("position_source_")
        sounds = _read_activity(folder / f"VAD_{array}_{name}.txt")
        active.append(sounds[((moments - clock[0]) * rate).astype(int).clip(0, len(sounds) - 1)])
    if not vectors:
        raise TdenetError("has no position_source_*.txt, so there is nothing to score", folder)
    truth = TrueTracks(moments - clock[0], np.stack(vectors, axis=1), np.stack(active, axis=1))
    geometry = read_geometry(_microphones(poses[0]))._replace(on_sphere=array in _ON_SPHERE)
    task = folder.resolve().parent.parent.name
    return LabelledRecording(audio, f"{task}, {array}", truth, geometry)


def _microphones(pose: Row) -> np.ndarray:
    """`(microphones, 3)` in the array's own axes."""
    numbers = itertools.takewhile(lambda number: f"mic{number}_x" in pose, itertools.count(1))
    in_room = _numbers([pose], [f"mic{n}_{axis}" for n in numbers for axis in "xyz"]).reshape(-1, 3)
    return (in_room - _numbers([pose], "xyz")) @ _numbers([pose], _ROTATION).reshape(3, 3)


def _read_timed(path: Path, columns: Sequence[str]) -> list[Row]:
    if not (rows := read_table(path, [(name,) for name in (*_CLOCK, *columns)])):
        raise TdenetError("has a header and no rows", path)
    return rows


def _numbers(rows: list[Row], columns: Sequence[str]) -> np.ndarray:
    return np.array([[row.number(column) for column in columns] for row in rows])


def _seconds(rows: list[Row]) -> np.ndarray:
    seconds = []
    for row in rows:
        year, month, day, hour, minute, second = (row.number(name) for name in _CLOCK)
        try:
            minutes = datetime(int(year), int(month), int(day), int(hour), int(minute))
        except (ValueError, OverflowError) as error:
            raise row.error(f"is no date and time: {error}") from error
        seconds.append((minutes - datetime(2000, 1, 1)).total_seconds() + second)
    return np.array(seconds)


def _read_activity(path: Path) -> np.ndarray:
    """Whether the source sounds at each sample. The file has a 0 or a 1 a line, under a title."""
    words = read_text(path).split()
    values = np.array(words[1:] if words and words[0].isalpha() else words)
    if not len(values) or not np.isin(values, ["0", "1"]).all():
        raise TdenetError("needs a 0 or a 1 for each sample", path)
    return values == "1"
