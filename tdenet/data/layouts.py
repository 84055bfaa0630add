"""The published corpora as they are downloaded. Each reader gives the same records.

A reader takes a file's path and returns its record, or None if the path is not in its layout.
"""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import h5py

from tdenet.errors import TdenetError
from tdenet.io.audio import find_audio
from tdenet.plugins import load_plugin, plugin_names
from tdenet.settings import unknown


class Entry(NamedTuple):
    """What a file's place in its corpus says of it."""

    group: str
    """The speaker or track. No group is split between training and validation."""
    is_test: bool = False
    """Whether the corpus itself sets the file aside for testing."""
    is_copy: bool = False
    """Whether the corpus holds the same sound in a better file."""


def _librispeech(path: Path) -> Entry | None:
    found = re.search(r"([^/]*)/(\d+)/(\d+)/\2-\3-\d+\.flac$", path.as_posix())
    return Entry(found[2], is_test=found[1].startswith("test")) if found else None


def _timit(path: Path) -> Entry | None:
    pattern = r"/(train|test)/dr\d/(\w{5})/\w+\.wav(\.wav)?$"
    if not (found := re.search(pattern, path.as_posix().lower())):
        return None
    is_copy = bool(found[3]) and path.with_suffix("").exists()
    return Entry(found[2], found[1] == "test", is_copy)


def _voxceleb2(path: Path) -> Entry | None:
    if not (
        found := re.search(r"([^/]*)/(aac|mp4)/(id\d+)/[^/]+/\d+\.(m4a|mp4)$", path.as_posix())
    ):
        return None
    sound = path.parents[3] / "aac" / path.relative_to(path.parents[2]).with_suffix(".m4a")
    # The test archive unpacks to a bare `aac` or `mp4`, beside the `dev` of the training archive.
    is_test = found[1] == "test" or (found[1] != "dev" and _holds_voxceleb2_dev(path.parents[3]))
    return Entry(found[3], is_test, is_copy=found[2] == "mp4" and sound.exists())


def _holds_voxceleb2_dev(folder: Path) -> bool:
    return any((folder / "dev" / kind).is_dir() for kind in ("aac", "mp4"))


def _fma(path: Path) -> Entry | None:
    found = re.search(r"/(\d{3})/(\1\d{3})\.mp3$", path.as_posix())
    return Entry(found[2]) if found else None


def _fair_play(path: Path) -> Entry | None:
    root = path.parent.parent
    if path.parent.name == "videos" and (root / "binaural_audios" / f"{path.stem}.wav").exists():
        return Entry(path.stem, is_copy=True)
    if path.parent.name == "binaural_audios":
        return Entry(path.stem, is_test=path.stem in _fair_play_tests(root))
    return None


@lru_cache(maxsize=1)
def _fair_play_tests(root: Path) -> frozenset[str]:
    """The clips that the first of the published splits tests on."""
    if not (splits := sorted(root.glob("splits/**/test.h5"), key=lambda p: (len(str(p)), p))):
        return frozenset()
    try:
        with h5py.File(splits[0]) as file:
            return frozenset(Path(name).stem for name in file["audio"].asstr()[:])
    except (OSError, KeyError, TypeError) as error:
        raise TdenetError(f"{splits[0]}: is not an HDF5 file with paths under 'audio'") from error


_Reader = Callable[[Path], Entry | None]

_PLUGIN_GROUP = "tdenet.corpus_readers"
_READERS: dict[str, _Reader] = {
    "librispeech": _librispeech,
    "timit": _timit,
    "voxceleb2": _voxceleb2,
    "fma": _fma,
    "fair-play": _fair_play,
}


@lru_cache(maxsize=1)
def _readers() -> dict[str, _Reader]:
    """By name. Those of other packages are asked first."""
    names = sorted(plugin_names(_PLUGIN_GROUP))
    if taken := _READERS.keys() & names:
        raise TdenetError(f"a plug-in registers the corpus reader {min(taken)!r}, as tdenet does")
    return {name: load_plugin(_PLUGIN_GROUP, name) for name in names} | _READERS


def entry_of(path: Path, root: Path) -> Entry:
    """The record of a file below `root`. In a plain folder, the group is the top subfolder."""
    top = path.name if path == root else path.parts[len(root.parts)]
    return next(filter(None, (read(path) for read in _readers().values())), Entry(top))


def list_entries(root: Path, reader: str | None = None) -> list[tuple[Path, Entry]]:
    """Each audio file below `root`, copies aside. A `reader` leaves out those it does not know."""
    if reader is not None and reader not in _readers():
        raise TdenetError(unknown("corpus", reader, _readers()))
    read = _readers()[reader] if reader else partial(entry_of, root=root)
    entries = [(path, e) for path in find_audio(root) if (e := read(path)) and not e.is_copy]
    if not entries:
        raise TdenetError(f"holds no file that the {reader or 'corpus'} reader takes", root)
    return entries
