"""Real recordings of several talkers, and a table of the tracks that are found in them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import print_table
from tdenet.evaluation.datasets.array_labels import ArrayClip, read_array_labels
from tdenet.io.geometry import read_positions


def read_aira(folder: Path, geometry: str = "fitted") -> list[ArrayClip]:
    """Each room has a `fitted` and a `stated` geometry."""
    return [
        replace(clip, mics=folder / f"{clip.files[0].name.split('-')[0]}-{geometry}.csv")
        for clip in read_array_labels(folder / "labels.csv", "")
    ]


def read_multi_ssl(folder: Path) -> list[ArrayClip]:
    """The azimuths are in the names of its folders, such as `a180e20_a225e35`."""
    # The files hold the four microphones alone, so the preset's choice of channels is left out.
    mics, clips = read_positions("respeaker-usb"), []
    for path in sorted(folder.rglob("*.wav")):
        labels = tuple((float(angle),) for angle in re.findall(r"a(\d+)", path.parts[-3]))
        clips.append(ArrayClip((path,), mics, labels))
    return clips


def print_tallies(
    sets: Mapping[str, Sequence[ArrayClip]],
    track: Callable[..., Any],
    methods: Sequence[str],
    tally: Callable[[Any, list[float]], list[int]],
    titles: Sequence[str],
) -> None:
    """For each set and method, the sums of `tally` of what `track` finds and the true azimuths."""

    def tally_of(clip: ArrayClip, method: str) -> list[int]:
        result = track(clip.files[0], mics=clip.mics, method=method)
        return tally(result, [azimuth for azimuth, *_ in clip.labels])

    def rows() -> Iterator[list[object]]:
        for name, clips in sets.items():
            for method in methods:
                yield [name, method, *np.sum([tally_of(clip, method) for clip in clips], axis=0)]

    print_table(["recordings", "method", *titles], rows())
