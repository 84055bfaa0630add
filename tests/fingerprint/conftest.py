import pytest

from tdenet import Library
from tests.signals import tune, write


@pytest.fixture(scope="session")
def music(tmp_path_factory):
    root = tmp_path_factory.mktemp("music")
    for number, seconds in enumerate([40, 40, 40, 25, 25, 6]):
        write(root / f"{number}.flac", tune(seconds, number))
    return root


@pytest.fixture(scope="session")
def library(music, tmp_path_factory):
    """Not to be changed."""
    library = Library(tmp_path_factory.mktemp("library") / "music.db", create=True)
    for path in sorted(music.iterdir()):
        library.add(path)
    return library
