import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve, resample_poly

from tdenet import Library, evaluate_library, identify, scan
from tdenet.fingerprint import index
from tdenet.fingerprint.matching import threshold
from tdenet.fingerprint.query import Fingerprint
from tests.signals import tune, write

RATE = 16_000
TRACK = tune(40, 1)


def roughened(sound, snr_db, seed=0):
    rng = np.random.default_rng(seed)
    room = np.concatenate([[1], 0.03 * rng.normal(size=6000) * np.exp(-np.arange(6000) / 1000)])
    heard = fftconvolve(sound, room)[: len(sound)]
    return heard + rng.normal(size=len(sound)) * sound.std() * 10 ** (-snr_db / 20)


@given(st.integers(0, 35 * RATE), st.sampled_from([1e-4, 1, 1e3]))
def test_a_few_noisy_seconds_give_the_track_and_the_offset(library, start, gain):
    match = identify(library, gain * roughened(TRACK[start : start + 3 * RATE], 0, start), RATE)
    assert (match.track.name, match.offset) == ("1.flac", pytest.approx(start / RATE, abs=0.03))


def test_half_a_frame_later_or_at_another_rate_is_the_same_match(library):
    first = identify(library, TRACK[160_000:240_000], RATE)
    for shift in (128, 256):
        later = identify(library, TRACK[160_000 + shift : 240_000 + shift], RATE)
        assert later.offset == pytest.approx(first.offset + shift / RATE, abs=0.009)
        assert later.score == pytest.approx(first.score, rel=0.1)
    other = identify(
        library, np.stack([resample_poly(TRACK[160_000:240_000], 441, 160)] * 2), 44_100
    )
    assert (other.offset, other.score) == (first.offset, pytest.approx(first.score, rel=0.05))


@pytest.mark.parametrize(("before", "after"), [(2, 0), (21, 30)])
def test_a_query_that_starts_before_the_track_or_outlasts_it(library, before, after):
    query = np.concatenate([tune(before, 50), tune(6, 5), tune(after, 51)])
    match = identify(library, roughened(query, 10), RATE)
    assert (match.track.name, match.offset) == ("5.flac", pytest.approx(-before, abs=0.03))


def test_minute_70_of_a_track(tmp_path):
    sound = np.zeros(4230 * 4000, np.int16)
    sound[-40 * 4000 :] = 30_000 * resample_poly(TRACK, 1, 4)
    library = Library(tmp_path / "long.db", create=True)
    library.add(write(tmp_path / "long.wav", sound, 4000))
    assert identify(library, TRACK[15 * RATE : 20 * RATE], RATE).offset == pytest.approx(
        4205, abs=0.02
    )


def test_unknown_silent_and_tiny_queries_match_nothing(library):
    hum = np.sin(np.arange(5 * RATE) * 2 * np.pi * 220 / RATE)
    queries = [
        np.zeros(5 * RATE),
        TRACK[9000:9100],
        TRACK[:1],
        hum,
        *(tune(5, 100 + n) for n in range(30)),
    ]
    assert [identify(library, query, RATE) for query in queries] == [None] * len(queries)


def test_a_clean_second_names_its_track_and_one_of_another_does_not(library):
    starts = np.random.default_rng(0).integers(39 * RATE, size=20)
    matches = [identify(library, TRACK[start : start + RATE], RATE) for start in starts]
    named = {start: match for start, match in zip(starts, matches, strict=True) if match}
    # These tunes are sparse: some of their seconds hold only two or three notes.
    assert len(named) >= 16
    for start, match in named.items():
        assert (match.track.name, match.offset) == ("1.flac", pytest.approx(start / RATE, abs=0.03))
    strangers = tune(60, 200).reshape(-1, RATE)
    assert not any(identify(library, second, RATE) for second in strangers)


def test_a_lone_note_is_no_copy_of_a_track_that_has_it_too(tmp_path):
    time = np.arange(RATE) / RATE
    note = sum(np.sin(2 * np.pi * 220 * k * time) for k in range(1, 22)) * np.exp(-30 * time) / 25
    silence = np.zeros(RATE)
    library = Library(tmp_path / "a.db", create=True)
    library.add(write(tmp_path / "a.wav", np.concatenate([tune(2, 0), silence, note, silence])))
    assert identify(library, np.concatenate([silence[:4096], note])[:RATE], RATE) is None


def test_a_weak_query_looks_up_each_hash_once(library, monkeypatch):
    asked, look_up = [], index.look_up
    monkeypatch.setattr(
        index, "look_up", lambda db, hashes, budget: asked.append(hashes) or look_up(db, hashes)
    )
    fingerprint = Fingerprint.of(torch.from_numpy(tune(5, 100)), "mclt")
    assert library.match(fingerprint) is None
    assert (len(asked), np.concatenate(asked).tolist()) == (2, fingerprint.hashes()[0].tolist())


def test_the_threshold_rises_with_the_library():
    assert threshold(0) == threshold(10**6) < threshold(10**8) < 1.2 * threshold(0)


def test_a_scan_lists_what_plays_when(library, tmp_path, cli):
    parts = [TRACK[5 * RATE : 30 * RATE], tune(12, 60), tune(25, 3), TRACK[: 10 * RATE]]
    path = write(tmp_path / "radio.wav", roughened(np.concatenate(parts), 10))
    status, out, _ = cli("identify", library.path, path, "missing.wav", "--scan", "--json")
    plays = json.loads(out.splitlines()[0])["plays"]
    assert (status, [play["track"] for play in plays]) == (1, ["1.flac", "3.flac", "1.flac"])
    assert [play["offset_s"] for play in plays] == pytest.approx([5, -37, -62], abs=0.03)
    times = [play[key] for play in plays for key in ("start_s", "end_s")]
    assert times == pytest.approx([0, 25, 37, 62, 62, 72], abs=1.5)


def test_the_stft_front_end_and_the_experiment(music, voices, tmp_path):
    library = Library(tmp_path / "stft.db", create=True, front_end="stft")
    library.add(music / "0.flac")
    room, stranger = (
        write(tmp_path / "room.wav", [0, 0.5, 0, 0.1]),
        write(tmp_path / "x.wav", tune(20, 70)),
    )
    for record in evaluate_library(library.path, room, voices, outside=stranger, trials=4):
        assert (record.method, *record.figures.values()) == ("stft", 1, 1, 0, 0)


def test_a_scan_hears_a_short_piece_inside_another_and_a_long_pause(library):
    query = np.concatenate(
        [
            TRACK[: 10 * RATE],
            tune(25, 3)[: 4 * RATE],
            TRACK[14 * RATE : 20 * RATE],
            np.zeros(12 * RATE),
            TRACK[32 * RATE :],
        ]
    )
    plays = scan(library, query, RATE)
    assert [play.track.name[0] for play in plays] == list("1311")
    assert [play.start for play in plays] == pytest.approx([0, 10, 14, 32], abs=1.5)


def test_the_table_says_no_match_and_csv_leaves_the_track_empty(library, tmp_path, cli):
    path = write(tmp_path / "stranger.wav", tune(4, 70))
    assert cli("identify", library.path, path)[1].rstrip().endswith("no match")
    assert cli("identify", library.path, path, "--csv")[1].rstrip().endswith(",,,")
