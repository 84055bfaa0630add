"""The corpora's readers, on small trees in the exact layouts."""

import functools
import multiprocessing
import os
import shutil
import sys

import h5py
import numpy as np
import pytest

from tdenet import TdenetError
from tdenet.data import corpus, manifest
from tdenet.data.corpora import open_corpora
from tdenet.data.corpus import Corpus
from tdenet.data.manifest import index
from tdenet.io.audio import AudioReader
from tests.signals import delayed_pair, encode, write

PAIR = delayed_pair(2e-4)


def names(found, root):
    return [found.path(row).relative_to(root).as_posix() for row in range(len(found))]


def plant(root, paths):
    for path in (root / path for path in paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix in (".m4a", ".mp4"):
            encode(path, PAIR, 16_000, "aac", video=path.suffix == ".mp4")
        else:
            write(path, PAIR, format="NIST" if path.suffix == ".WAV" else None)


# For each corpus: two files of one group, one of another, one for testing, then any copies.
LAYOUTS = {
    "LibriSpeech": [
        "train-clean-100/19/198/19-198-0000.flac",
        "train-clean-100/19/227/19-227-0001.flac",
        "train-clean-100/26/495/26-495-0000.flac",
        "test-clean/61/70968/61-70968-0000.flac",
    ],
    "TIMIT": [
        "TRAIN/DR1/FCJF0/SA1.WAV",
        "TRAIN/DR1/FCJF0/SA2.WAV.wav",
        "TRAIN/dr2/maeo0/si1326.wav",
        "TEST/DR1/FAKS0/SA1.WAV",
        "TRAIN/DR1/FCJF0/SA1.WAV.wav",
    ],
    "VoxCeleb2": [
        "dev/aac/id00012/21Uxsk56VDQ/00001.m4a",
        "dev/mp4/id00012/2DLq_Kkc1r8/00016.mp4",
        "dev/mp4/id00015/0fijmz4vTVU/00001.mp4",
        "test/aac/id00017/01dfn2spqyE/00001.m4a",
        "dev/mp4/id00012/21Uxsk56VDQ/00001.mp4",
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_speech_corpora_are_grouped_by_speaker_without_copies_or_test_files(tmp_path, name):
    paths = LAYOUTS[name]
    plant(tmp_path, paths)
    found = index(tmp_path)
    training = found.part(test=False)
    assert names(training, tmp_path) == paths[:3]
    assert names(found.part(test=True), tmp_path) == paths[3:4]
    assert sorted(names(half, tmp_path) for half in training.split(0.5)) == [paths[:2], paths[2:3]]


def test_fair_play_uses_its_binaural_audio_and_its_published_split(tmp_path):
    plant(
        tmp_path, ["binaural_audios/000001.wav", "binaural_audios/000002.wav", "videos/000001.mp4"]
    )
    (tmp_path / "splits/split1").mkdir(parents=True)
    with h5py.File(tmp_path / "splits/split1/test.h5", "w") as file:
        file["audio"] = np.array([b"/elsewhere/binaural_audios/000002.wav"])
    found = index(tmp_path)
    assert names(found, tmp_path) == ["binaural_audios/000001.wav", "binaural_audios/000002.wav"]
    assert found.is_test.tolist() == [False, True]


def test_fma_is_grouped_by_track_and_its_bad_files_are_counted(tmp_path, caplog):
    folder = tmp_path / "fma_small/000"
    write(folder / "000002.mp3", PAIR, 22_050)
    write(folder / "000005.mp3", PAIR[0], 32_000)
    write(folder / "000010.mp3", np.zeros((2, 8000)))
    write(folder / "000140.mp3", PAIR[:, :800])
    write(folder / "000141.mp3", PAIR[[0, 0]])
    (folder / "000148.mp3").write_bytes(b"ID3" + bytes(900))
    found = index(tmp_path)
    assert (len(set(found.groups)), found.channels.tolist()) == (2, [2, 1])
    assert "skipped 4 of 6 files: 1 silent, 1 short, 1 dual-mono, 1 broken" in caplog.text
    assert len(index(tmp_path, downmix=True)) == 3
    with pytest.raises(TdenetError, match="no file is usable"):
        index(tmp_path, min_duration=2)


def test_a_file_that_starts_with_silence_is_not_taken_for_silent_or_dual_mono(tmp_path):
    write(tmp_path / "a.wav", np.pad(PAIR, ((0, 0), (200_000, 0))))
    assert len(index(tmp_path)) == 1


def test_only_new_and_changed_files_are_opened_again(tmp_path, monkeypatch):
    plant(tmp_path, ["a.wav", "b.wav"])
    index(tmp_path)
    opened, probe = [], manifest._probe
    monkeypatch.setattr(manifest, "_probe", lambda path: opened.append(path.name) or probe(path))
    shutil.copy(tmp_path / "a.wav", tmp_path / "c.wav")
    write(tmp_path / "b.wav", np.tile(PAIR, 2))
    assert index(tmp_path).durations.tolist() == [0.5, 1.0, 0.5]
    assert opened == ["b.wav", "c.wav"]


def numbered_files(root, count):
    """Files whose lengths tell them apart."""
    for number in range(count):
        write(root / f"{number:02}.wav", np.sin(np.arange(8000 + 160 * number)) / 2)
    return root


def test_an_interrupted_index_keeps_what_was_done(tmp_path, monkeypatch):
    opened, probe = [], manifest._probe

    def interrupted(path):
        opened.append(path.stem)
        if len(opened) == 4:
            raise KeyboardInterrupt
        return probe(path)

    monkeypatch.setattr(manifest, "_probe", interrupted)
    with pytest.raises(KeyboardInterrupt):
        index(numbered_files(tmp_path, 5))
    assert len(index(tmp_path)) == 5
    assert opened == ["00", "01", "02", "03", "03", "04"]


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_ranks_share_one_index_that_several_processes_make(tmp_path, monkeypatch):
    root, notes, probe = numbered_files(tmp_path / "audio", 12), tmp_path / "notes", manifest._probe
    fork = multiprocessing.get_context("fork")
    both_at_work = fork.Barrier(2)

    @functools.wraps(probe)
    def noted(path):
        both_at_work.wait(60)
        with notes.open("a") as file:
            print(path.stem, os.getppid(), file=file)
        return probe(path)

    monkeypatch.setattr(manifest, "_probe", noted)
    monkeypatch.setattr(manifest, "_FILES_A_TASK", 2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    other_rank = fork.Process(target=index, args=(root,))
    other_rank.start()
    durations = index(root).durations
    other_rank.join()
    assert other_rank.exitcode == 0
    assert durations == pytest.approx(0.5 + 0.01 * np.arange(12))
    names, ranks = zip(*map(str.split, notes.read_text().splitlines()), strict=True)
    assert len(names) == 12 and len(set(ranks)) == 1


def test_an_array_whose_first_two_channels_are_silent_is_usable(tmp_path):
    write(
        tmp_path / "a.wav", np.concatenate([np.zeros((2, 16_000)), delayed_pair(0.001, seconds=1)])
    )
    assert index(tmp_path).channels.tolist() == [4]


def test_a_large_corpus_is_read_by_seeking_and_damage_is_skipped(tmp_path, monkeypatch, caplog):
    content = write(tmp_path / "a.mp3", delayed_pair(2e-4, seconds=30)).read_bytes()
    (tmp_path / "b.mp3").write_bytes(content[: len(content) // 5])
    monkeypatch.setattr(corpus, "MAX_CACHED_BYTES", 0)
    sounds, rng, decoded, blocks = (
        Corpus(index(tmp_path)),
        np.random.default_rng(0),
        [],
        AudioReader.blocks,
    )
    monkeypatch.setattr(
        AudioReader, "blocks", lambda *a: (decoded.append(b.shape[1]) or b for b in blocks(*a))
    )
    for _ in range(20):
        excerpt = sounds.excerpt(4000, rng)
        assert excerpt.shape == (2, 4000) and excerpt[:, :100].any()
    assert sum(decoded) < 20 * 6000
    assert caplog.text.count("b.mp3") == 1


def test_no_speaker_is_in_both_training_and_validation(tmp_path):
    plant(tmp_path, [f"speaker{speaker}/{n}.wav" for speaker in range(10) for n in range(3)])
    training, validation = (
        {name.split("/")[0] for name in names(part.main.manifest, tmp_path)}
        for part in open_corpora(tmp_path, held_out=0.2)
    )
    assert (len(training), len(validation), training & validation) == (8, 2, set())
