"""Labelled clips of real recordings: a user's CSV, or the published in-the-wild set."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tdenet.data import RATE
from tdenet.errors import TdenetError
from tdenet.evaluation.datasets.clips import published_length
from tdenet.io.tables import Row, read_table
from tdenet.io.text import find_named_file, read_text

Kind = Literal["delay_ms", "angle_deg", "side", "position"]

_KINDS: tuple[Kind, ...] = ("delay_ms", "angle_deg", "side", "position")
_SIDES = {"left": 1.0, "l": 1.0, "right": -1.0, "r": -1.0}
# The paper follows moving sources with 1,024 samples and 128 votes.
_TRACK_WINDOW_S = 0.072
_WILD_SPLIT = Path("data-split/in-the-wild/test_with_label.csv")
_WILD_CLIP_S = published_length(7680) / RATE  # Unlike in their other sets, no samples are skipped.


@dataclass(frozen=True)
class Clip:
    """A stretch of a file in seconds, to its end if `duration` is None, and its label.

    Delays, angles and sides are positive on the left. Positions grow towards the right.
    """

    path: Path
    start: float
    duration: float | None
    label: float
    swapped: bool = False


def is_labelled(path: Path) -> bool:
    """Whether `path` is a table of labels, or the folder of the in-the-wild set."""
    return path.is_file() or path.suffix.lower() == ".csv" or (path / _WILD_SPLIT).is_file()


def read_labels(path: Path) -> tuple[Kind, list[Clip]]:
    """The kind of label, and the clips."""
    path = path / _WILD_SPLIT if path.is_dir() else path
    rows = read_table(path, [("file", "path"), (*_KINDS, "itd_label")])
    if not rows:
        raise TdenetError("has a header and no rows", path)
    if "itd_label" in rows[0]:
        return "side", [_wild_clip(row, path.absolute().parents[2]) for row in rows]
    kind = next(kind for kind in _KINDS if kind in rows[0])
    return kind, [_own_clip(row, kind, path.parent) for row in rows]


def labelled_file(row: Row, folder: Path) -> Path:
    """The recording that a row of a table in `folder` names."""
    name = row["file" if "file" in row else "path"]
    path = find_named_file(name, folder)
    if not path:
        raise row.error(f"there is no file {name!r} in {folder}")
    return path


def _own_clip(row: Row, kind: Kind, folder: Path) -> Clip:
    path = labelled_file(row, folder)
    if kind == "side" and row[kind].lower() not in _SIDES:
        raise row.error(f"side is left or right, not {row[kind]!r}")
    label = _SIDES[row[kind].lower()] if kind == "side" else row.number(kind)
    if kind == "angle_deg" and not -180 <= label <= 360:
        raise row.error(f"angle_deg lies between -180 and 360, not at {label:g}")
    duration = row.number("duration_s") if row.get("duration_s") else None
    start = row.number("start_s") if row.get("start_s") else 0.0
    if kind == "position":
        duration = duration or _TRACK_WINDOW_S
        start = max(row.number("time_s") - duration / 2, 0)
    if start < 0 or (duration is not None and duration <= 0):
        raise row.error("start_s cannot be negative, and duration_s must be above 0")
    return Clip(path, start, duration, label)


def _wild_clip(row: Row, root: Path) -> Clip:
    folder = published_folder(row, root)
    text = read_text(folder / "meta.json")
    try:
        start = row.number("start_time") / float(json.loads(text)["frame_rate"])
    except TdenetError:
        raise
    except (ValueError, KeyError, TypeError, ZeroDivisionError) as error:
        raise TdenetError("needs JSON with a 'frame_rate'", folder / "meta.json") from error
    label = row.number("itd_label")
    if label not in (0, 1, 2, 3) or not 0 <= start < math.inf:
        raise row.error("itd_label is 0 to 3, and start_time a frame index")
    side = 1.0 if label < 2 else -1.0
    is_swapped = row.number("if_flip") == 1
    return Clip(folder / "audio" / "audio.wav", start, _WILD_CLIP_S, side, is_swapped)


def published_folder(row: Row, root: Path, top: str = "ProcessedData") -> Path:
    """The published splits give paths from their authors' own folder; find them below `root`."""
    _, found, inside = row["path"].replace("\\", "/").rpartition(f"{top}/")
    if not found:
        raise row.error(f"the path must lead through {top}, and is {row['path']!r}")
    return root / found / inside
