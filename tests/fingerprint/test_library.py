import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import soundfile

from tdenet import Library, TdenetError, identify
from tdenet.fingerprint import database, index
from tests.signals import tune


def named(library, seconds, seed):
    match = identify(library, tune(seconds, seed)[16_000:80_000], 16_000)
    return match and match.track.name


def test_adding_listing_describing_and_removing(music, tmp_path, cli):
    db, folder = tmp_path / "a b?#.db", shutil.copytree(music, tmp_path / "music")
    (folder / "broken.mp3").write_bytes(b"junk")
    with soundfile.SoundFile(folder / "tagged.flac", "w", 16_000, 1) as file:
        file.title = "=Étude"
        file.write(tune(8, 9))
    status, _, err = cli("library", "add", db, folder, "--tag", "shelf=2")
    assert (status, err.count("\n"), "broken.mp3" in err) == (1, 1, True)
    before = db.read_bytes()
    assert cli("library", "add", db, music)[1].count("already there") == 6
    assert db.read_bytes() == before

    cli("library", "set", db, "tagged.flac", "--tag", "shelf=", "--info", "=1+1")
    cli("library", "remove", db, "0.flac", 2, folder / "2.flac", "3.flac")
    rows = [json.loads(line) for line in cli("library", "list", db, "--json")[1].splitlines()]
    assert [(row["track"], row["tags"]) for row in rows[1:]] == [
        ("5.flac", {"shelf": "2"}),
        ("tagged.flac", {"title": "=Étude"}),
    ]
    assert cli("library", "list", db, "--csv")[1].splitlines()[-1].endswith(",'=1+1")
    assert (named(db, 40, 0), named(db, 25, 4)) == (None, "4.flac")


def test_a_track_follows_its_file_through_renaming_and_retagging(tmp_path):
    def save(name, seed, title):
        with soundfile.SoundFile(tmp_path / name, "w", 16_000, 1) as file:
            file.title = title
            file.write(tune(6, seed))
        return tmp_path / name

    library = Library(tmp_path / "a.db", create=True)
    library.add(save("1.flac", 1, "Typo"))
    library.describe(1, info="live", tags={"shelf": "2"})
    assert not library.add(save("1.flac", 1, "First"))[1]
    (tmp_path / "1.flac").rename(tmp_path / "2.flac")
    assert [
        library.add(path)[1] for path in (save("1.flac", 2, "Second"), tmp_path / "2.flac")
    ] == [True, False]
    found = [(track.name, track.tags, track.info) for track in library.tracks()]
    assert found == [
        ("2.flac", {"title": "First", "shelf": "2"}, "live"),
        ("1.flac", {"title": "Second"}, ""),
    ]
    assert (named(library, 6, 1), named(library, 6, 2)) == ("2.flac", "1.flac")


def test_the_log_of_a_deleted_library_is_not_played_onto_a_new_one(tmp_path):
    (tmp_path / "a.db-wal").touch()
    with pytest.raises(TdenetError, match="delete it first"):
        Library(tmp_path / "a.db", create=True)


def test_the_index_gives_exactly_the_hits_through_any_merges(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "_MERGED_AT_ONCE", 500)
    rng, path = np.random.default_rng(0), Library(tmp_path / "a.db", create=True).path
    alphabet = np.append(rng.integers(1 << 32, size=400), [0, (1 << 32) - 1]).astype(np.uint32)
    hashes, query = rng.choice(alphabet, 9000), rng.choice(alphabet, 1500)
    with database.transaction(path, write=True) as db:
        for part in np.split(np.arange(9000), [3, 3000, 3100, 3110, 8000, 8900]):
            index.append(db, hashes[part], part, np.array([0, 9000], np.uint32))
        assert db.execute("SELECT count(*) FROM runs").fetchone() <= (3,)
        assert set(zip(*index.look_up(db, query), strict=True)) == set(
            zip(*np.nonzero(query[:, None] == hashes), strict=True)
        )


def test_queries_run_while_another_process_adds_and_its_death_leaves_no_half_track(music, tmp_path):
    script = f"""
import time, tdenet
from tdenet.fingerprint import index
library, append = tdenet.Library({str(tmp_path / "a.db")!r}, create=True), index.append
library.add({str(music / "0.flac")!r})
def stall(db, *rest):
    db.execute("PRAGMA cache_size = 1")
    append(db, *rest)
    print(flush=True)
    time.sleep(100)
index.append = stall
library.add({str(music / "1.flac")!r})
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as adder:
        try:
            assert adder.stdout.readline()
            library = Library(tmp_path / "a.db")
            assert (named(library, 40, 0), named(library, 40, 1)) == ("0.flac", None)
        finally:
            os.kill(adder.pid, signal.SIGKILL)
    assert [track.name for track in library.tracks()] == ["0.flac"]
    assert library.add(music / "1.flac")[1]
    assert (named(library, 40, 0), named(library, 40, 1)) == ("0.flac", "1.flac")


def test_another_file_is_never_taken_for_a_library(library, music, tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE mine (x)")
    for path in (tmp_path / "other.db", music / "0.flac"):
        before = path.read_bytes()
        with pytest.raises(TdenetError, match="is not a tdenet library"):
            Library(path, create=True)
        assert path.read_bytes() == before
    with closing(sqlite3.connect(shutil.copy(library.path, tmp_path / "later.db"))) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(TdenetError, match="has format version 2"):
        Library(tmp_path / "later.db")
