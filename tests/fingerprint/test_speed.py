"""Tracks that are played faster or slower, higher or lower."""

import json

import numpy as np
import pytest
from scipy.signal import resample_poly

from tdenet import Library, TdenetError, evaluate_library, identify, scan
from tdenet.evaluation.experiments.speed_changes import apply_change
from tdenet.fingerprint.changes import Change
from tests.fingerprint.test_identify import RATE, TRACK, roughened
from tests.signals import tune, write


def resampled(sound, speed):
    return resample_poly(sound, 1000, round(1000 * speed))


@pytest.mark.parametrize(
    ("speed", "limit"), [(0.9, 0.1), (0.967, 0.1), (1.008, 0.1), (1.1, 0.1), (1.25, 0.25)]
)
def test_a_resampled_query_in_a_room_gives_its_speed_and_offset(library, speed, limit):
    query = roughened(resampled(TRACK[10 * RATE : 21 * RATE], speed)[: 8 * RATE], 15)
    match = identify(library, query, RATE, max_speed_change=limit)
    assert (match.track.name, match.offset) == ("1.flac", pytest.approx(10, abs=0.04))
    assert match.speed == match.pitch == pytest.approx(speed, abs=0.002)


@pytest.mark.parametrize("change", [Change(1.07, 1), Change(0.95, 1), Change(1, 0.92)])
def test_tempo_and_pitch_are_told_apart(library, change):
    query = roughened(apply_change(TRACK[10 * RATE : 18 * RATE], change), 15)
    match = identify(library, query, RATE, max_speed_change=0.1)
    assert (match.track.name, match.offset) == ("1.flac", pytest.approx(10, abs=0.06))
    assert (match.speed, match.pitch) == pytest.approx(change, abs=0.004)


@pytest.mark.parametrize("change", [Change(1.1, 1.1), Change(0.9, 1), Change(1, 1.1)])
def test_the_experiment_changes_length_and_frequency_as_it_says(change):
    changed = apply_change(np.sin(2 * np.pi * 1000 * np.arange(4 * RATE) / RATE), change)
    frequency = np.abs(np.fft.rfft(changed)).argmax() * RATE / len(changed)
    assert (4 * RATE / len(changed), frequency / 1000) == pytest.approx(change, rel=0.01)


def test_an_unchanged_query_keeps_its_answer_and_others_get_none(library):
    query = roughened(TRACK[: 6 * RATE], 6)
    assert identify(library, query, RATE, max_speed_change=0.1) == identify(library, query, RATE)
    too_fast = resampled(TRACK[: 9 * RATE], 1.2)
    for other in (too_fast, np.zeros(RATE), TRACK[:1], *(tune(8, 100 + n) for n in range(4))):
        assert identify(library, other, RATE, max_speed_change=0.1) is None
    assert identify(library, too_fast, RATE) is None


def test_a_scan_follows_each_track_at_its_own_speed(library):
    parts = [resampled(TRACK[4 * RATE : 31 * RATE], 1.08), resampled(tune(25, 3), 0.95)]
    mix = roughened(np.concatenate(parts), 15)
    plays = scan(library, mix, RATE, start=3, max_speed_change=0.1)
    assert [play.track.name for play in plays] == ["1.flac", "3.flac"]
    assert [play.speed for play in plays] == pytest.approx([1.08, 0.95], abs=0.002)
    track_times = [play.offset + play.speed * t for play, t in zip(plays, (10, 35), strict=True)]
    assert track_times == pytest.approx([4 + 1.08 * 10, 0.95 * 10], abs=0.05)
    edges = [time for play in plays for time in (play.start, play.end)]
    assert edges == pytest.approx([3, 25, 25, 51.3], abs=1.5)


def test_the_command_reports_the_speed_and_refuses_a_percentage(library, tmp_path, cli):
    path = write(tmp_path / "fast.wav", resampled(TRACK[: 6 * RATE], 1.05))
    command = "identify", library.path, path, "--max-speed-change"
    match = json.loads(cli(*command, "0.1", "--json")[1])["match"]
    assert (match["track"], match["speed"]) == ("1.flac", pytest.approx(1.05, abs=0.002))
    assert cli(*command, "0.1", "--csv")[1].startswith("file,speed,pitch,offset_s")
    status, _, errors = cli(*command, "10")
    assert (status, "0.1 is 10 %" in errors) == (1, True)
    with pytest.raises(TdenetError, match=r"from 0 to 0\.25"):
        identify(library, path, max_speed_change=float("nan"))


def test_the_experiment_on_changed_queries_with_the_stft(music, voices, tmp_path):
    library = Library(tmp_path / "stft.db", create=True, front_end="stft")
    library.add(music / "0.flac")
    room = write(tmp_path / "room.wav", [0, 0.5, 0, 0.1])
    records = evaluate_library(library.path, room, voices, trials=2, queries="changed")
    assert [list(record.figures.values()) for record in records] == [[1, 1, 0, 1]] * 4
    with pytest.raises(TdenetError, match="kind of query"):
        evaluate_library(library.path, room, voices, queries="fast")
