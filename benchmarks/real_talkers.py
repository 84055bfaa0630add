"""Real recordings of several talkers, with each talker's azimuth."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdenet.io.geometry import read_positions
from tdenet.io.tables import read_table


class Talkers(NamedTuple):
    audio: Path
    mics: Path | np.ndarray
    azimuths_deg: list[float]


def read_aira(folder: Path) -> list[Talkers]:
    """From `labels.csv`, which has a row for each talker."""
    azimuths = defaultdict(list)
    for row in read_table(folder / "labels.csv", [("file",), ("mics",), ("azimuth_deg",)]):
        azimuths[folder / row["file"], folder / row["mics"]].append(row.number("azimuth_deg"))
    return [Talkers(*files, values) for files, values in azimuths.items()]


def read_multi_ssl(folder: Path) -> list[Talkers]:
    """From the names of its folders, such as `a180e20_a225e35`."""
    # The files hold the four microphones alone, so the preset's choice of channels is left out.
    mics = read_positions("respeaker-usb")
    return [
        Talkers(path, mics, [float(angle) for angle in re.findall(r"a(\d+)", path.parts[-3])])
        for path in sorted(folder.rglob("*.wav"))
    ]
