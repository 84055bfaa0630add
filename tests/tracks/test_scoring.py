"""The metrics against py-motmetrics, and the corpora in their own layouts."""

import json

import motmetrics
import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import tdenet
from tdenet import TdenetError, evaluate_tracks
from tdenet.evaluation.experiments.acoustics import simulate_room, simulate_walk
from tdenet.evaluation.tracks.matching import count_matches
from tdenet.io.geometry import read_positions
from tests.signals import write
from tests.tracks.scenes import RATE, in_the_open, speech


def vectors(azimuths_deg):
    azimuths = np.radians(azimuths_deg)
    return np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)


@pytest.mark.parametrize("seed", range(6))
def test_the_counts_are_those_of_clear_mot(seed):
    rng, frames = np.random.default_rng(seed), 150
    truth = rng.uniform(0, 40, 3) + rng.normal(0, 2, (frames, 3)).cumsum(0)
    active = rng.random((frames, 3)) < 0.8
    oracle, reported = motmetrics.MOTAccumulator(auto_id=True), []
    for frame in range(frames):
        names = np.roll(np.arange(5), frame // 40)
        guesses = np.append(truth[frame], rng.uniform(0, 40, 2)) + rng.normal(0, 5, 5)
        kept = rng.random(5) < [0.9, 0.9, 0.9, 0.2, 0.2]
        reported.append(dict(zip(names[kept], vectors(guesses[kept]), strict=True)))
        errors = np.abs(truth[frame, active[frame], None] - guesses[kept])
        errors[errors > 10] = np.nan
        oracle.update(np.flatnonzero(active[frame]), names[kept], errors)
    names = ["num_detections", "num_misses", "num_false_positives", "num_switches", "motp"]
    expected = motmetrics.metrics.create().compute(oracle, metrics=names, return_dataframe=False)

    ours = count_matches(np.arange(frames), vectors(truth), active, reported, 10, grace=0)
    found = ours.hits, ours.misses, ours.false_alarms, ours.switches, ours.figures()["error_deg"]
    assert found == approx([expected[name] for name in names])
    assert min(found) > 0


def test_a_source_may_be_reported_for_half_a_second_into_its_pause():
    active = np.arange(20)[:, None] < 8
    truth = np.where(active[..., None], vectors(np.full((20, 1), 179.0)), np.nan)
    reported = [{7: vectors(-178.0)}] * 20
    counts = count_matches(np.arange(20) * 0.11, truth, active, reported, 10)
    assert (counts.hits, counts.misses, counts.false_alarms) == (8, 0, 8)
    assert counts.figures() == approx(
        {
            "f1": 2 / 3,
            "error_deg": 3,
            "missed_share": 0,
            "false_alarm_share": 0.4,
            "switches_per_source": 0,
        }
    )


def test_simulated_meetings_are_written_and_scored(voices, tmp_path, cli):
    root = tdenet.simulate_meetings(voices, tmp_path / "set", meetings=1, kinds=["two", "hiss"])
    status, out, _ = cli("evaluate", root, "--method", "tracknet", "--json")
    two, hiss = map(json.loads, out.splitlines())
    assert (status, two["scene"], two["switches_per_source"]) == (0, "two", 0)
    assert two["f1"] > 0.9
    assert (hiss["false_alarm_share"], hiss["f1"]) == (0, None)
    turned, _ = evaluate_tracks(root, ["tracknet"], mics="circle:4:0.0323:135")
    assert turned.figures["f1"] < 0.5
    assert "no conditions" in cli("evaluate", root, "--snr-db", 3)[2]
    assert (
        "free air" in cli("simulate", voices, "--out", "x", "--meetings", 1, "--mics", "starss")[2]
    )


def test_a_walk_that_stays_in_place_is_the_room_itself():
    sound, size = speech(0.6), [4, 3, 2.5]
    place, mics = np.array([[1.0, 1, 1]]), np.array([[2, 2, 1.2], [2.1, 2, 1.2]])
    at_rest = simulate_room(sound[None], place, mics, size, 0.12)
    heard = simulate_walk(sound, place.repeat(6, axis=0), mics, size, 0.12)
    assert np.std(heard - at_rest) < 0.1 * np.std(at_rest)


SOLID = read_positions("starss") * 1.3
TALKERS = (speech(3, (0, 1.5)), 50, 20), (speech(3, (1.5, 3), seed=1), -120, -10)


@pytest.mark.parametrize("form", ["{},3,0,{},{}\n", "{}; 3; 0; {}; {}; 150\r\n"])
def test_dcase_labels_are_scored_with_their_recordings(tmp_path, form):
    write(tmp_path / "mic_dev/dev-test/fold4.wav", in_the_open(SOLID, *TALKERS))
    write(tmp_path / "foa_dev/dev-test/fold4.wav", np.zeros((4, RATE)))
    labels = tmp_path / "metadata_dev/dev-test/fold4.csv"
    labels.parent.mkdir(parents=True)

    def score(elevation, **options):
        rows = [form.format(frame, 50, elevation) for frame in range(15)]
        rows += [form.replace("3", "4").format(frame, -120, -10) for frame in range(15, 30)]
        labels.write_text("".join(rows))
        [record] = evaluate_tracks(tmp_path, ["tracknet"], mics=SOLID, **options)
        return record.figures["f1"]

    assert score(20) > 0.9
    assert score(0) < 0.6 < 0.9 < score(0, tolerance_deg=30)
    labels.write_text(form.format(0, 50, 20) + form.format(1, "left", 0))
    with pytest.raises(TdenetError, match=r"fold4\.csv: line 2: azimuth must be a plain number"):
        evaluate_tracks(tmp_path)


def test_locata_is_scored_in_the_axes_of_its_turned_array(tmp_path):
    folder = tmp_path / "dev/task2/recording1/dummy"
    turn, centre = Rotation.from_euler("zx", [70, 20], degrees=True), np.array([1, 2, 1.2])
    write(folder / "audio_array_dummy.wav", in_the_open(SOLID, *TALKERS))
    clock = ["year", "month", "day", "hour", "minute", "second"]

    def write_table(name, header, values):
        seconds = 58.5 + np.arange(360) / 120  # The minute changes on the way.
        rows = [[2017, 1, 26, 14, 5 + int(s // 60), s % 60, *values] for s in seconds]
        lines = ["\t".join(map(str, row)) for row in [clock + header, *rows]]
        (folder / name).write_text("\n".join(lines))

    rotation = [f"rotation_{row}{column}" for row in "123" for column in "123"]
    mics = [f"mic{number}_{axis}" for number in "1234" for axis in "xyz"]
    pose = [*centre, *turn.as_matrix().ravel(), *(centre + turn.apply(SOLID)).ravel()]
    write_table("position_array_dummy.txt", [*"xyz", *rotation, *mics], pose)
    write_table("required_time.txt", ["valid_flag"], [1])
    for number, (_, azimuth, elevation) in enumerate(TALKERS):
        way = Rotation.from_euler("yz", [-elevation, azimuth], degrees=True).apply([2, 0, 0])
        write_table(f"position_source_talker{number}.txt", [*"xyz"], centre + turn.apply(way))
        sounds = (np.arange(3 * RATE) >= 1.5 * RATE) == number
        np.savetxt(
            folder / f"VAD_dummy_talker{number}.txt", sounds, "%d", header="VAD", comments=""
        )

    [record] = evaluate_tracks(tmp_path, ["tracknet"])
    assert record.scene == "task2, dummy"
    assert record.figures["f1"] > 0.9
    assert record.figures["error_deg"] < 4
    (folder / "VAD_dummy_talker1.txt").unlink()
    with pytest.raises(TdenetError, match=r"VAD_dummy_talker1\.txt: no such file"):
        evaluate_tracks(tmp_path)
