"""The labels of the DCASE SELD tasks, such as STARSS, with their recordings in the mic format."""

import re
from pathlib import Path

import numpy as np

from tdenet.errors import TdenetError
from tdenet.evaluation.tracks.truth import LabelledRecording, TrueTracks, row_vectors
from tdenet.io.audio import AudioReader
from tdenet.io.geometry import read_geometry
from tdenet.io.tables import read_headerless
from tdenet.io.text import read_text
from tdenet.tasks.tracks.results import DCASE_COLUMNS, DCASE_FRAME_S

_ROW = re.compile(r"""(?m)^[ "]*\d[\d.eE+]*([ "]*[,;\t][ "]*[-−]?\d[\d.eE+]*){4}""")
_AUDIO = (".wav", ".flac")
_FOLDERS = ("", "metadata*/", "metadata*/*/")


def find_labels(root: Path) -> list[Path]:
    """The tables of labels: in `root`, or in its `metadata` folders. Empty if they are not such."""
    paths = sorted(path for folder in _FOLDERS for path in root.glob(f"{folder}[!.]*.csv"))
    return paths if any(_ROW.search(read_text(path)) for path in paths) else []


def read_dcase(root: Path) -> list[LabelledRecording]:
    """Each table with the recording of its name. Those in `foa` folders are of no array."""
    files = (path for path in sorted(root.rglob("*")) if path.suffix.lower() in _AUDIO)
    recordings = {
        path.stem: path
        for path in files
        if not any(part.lower().startswith("foa") for part in path.relative_to(root).parent.parts)
    }
    geometry, labelled = read_geometry("starss"), []
    for path in find_labels(root):
        if audio := recordings.get(path.stem):
            truth = _read_truth(path, audio)
            labelled.append(LabelledRecording(audio, path.parent.name or "DCASE", truth, geometry))
        elif _ROW.search(read_text(path)) and path.parent != root:
            raise TdenetError("has no recording of its name in the mic format", path)
    return labelled


def _read_truth(path: Path, audio: Path) -> TrueTracks:
    with AudioReader(audio) as reader:
        count = int(np.ceil((reader.duration or 0) / DCASE_FRAME_S - 0.5))
    rows = read_headerless(path, [*DCASE_COLUMNS, "distance"])
    for row in rows:
        if (frame := row.number("frame")) < 0 or not frame.is_integer():
            raise row.error(f"a frame is a whole number from 0 up, and not {frame:g}")
    rows = [row for row in rows if row.number("frame") < count]
    return TrueTracks.from_rows(
        (np.arange(count) + 0.5) * DCASE_FRAME_S,
        np.array([row.number("frame") for row in rows]),
        [(row.number("class"), row.number("source")) for row in rows],
        row_vectors(rows, "azimuth", "elevation"),
    )
