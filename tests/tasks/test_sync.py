import functools
import json

import numpy as np
import pytest
from pytest import approx
from scipy.signal import fftconvolve, resample_poly

from tdenet import read_audio, synchronize, write_aligned
from tdenet.data.synthetic import voice
from tdenet.evaluation.experiments.acoustics import add_noise, room_responses
from tdenet.tasks.sync.clock import Clock, Jump
from tests.signals import encode, tune, write

RATE = 16_000
MICS, TALKERS = np.array([[2, 2, 1.1], [4.2, 3.1, 1.0]]), [(1, 1.4, 1.6), (5.2, 3.6, 1.3)]


@functools.cache
def speech(seconds, seed=0):
    return voice(seconds * RATE, np.random.default_rng(seed))


@functools.cache
def responses(talker):
    return room_responses((6.3, 4.7, 2.9), 0.3, np.array(talker), MICS)


def in_room(sound, talker=TALKERS[0]):
    """What both microphones hear at SNR 10 dB, and how much later the second does."""
    heard = fftconvolve(sound[None], responses(talker), axes=1)[:, : len(sound)]
    first, second = np.linalg.norm(MICS - talker, axis=1) / 343
    return add_noise(heard, 10, np.random.default_rng(0)), second - first


def cut(sound, start, end=None):
    return sound[round(start * RATE) : end and round(end * RATE)]


def edited(sound, jumps):
    """With sound dropped or silence put in, at times of the result."""
    for time, size in jumps:
        silence = np.zeros(round(max(-size, 0) * RATE), "f4")
        sound = np.concatenate([cut(sound, 0, time), silence, cut(sound, time + max(size, 0))])
    return sound


@pytest.mark.parametrize("kind", ["speech", "music", "noise"])
def test_any_sound_is_lined_up_by_its_direct_path(kind):
    noise = np.random.default_rng(1).normal(size=20 * RATE)
    (first, second), delay = in_room({"speech": speech(20), "music": tune(20, 0)}.get(kind, noise))
    result = synchronize([first, -cut(second, 5.3, 17.3)], RATE)
    assert result.offsets == approx([0, 5.3 - delay], abs=2e-4)
    assert (result.jumps, result.warnings) == (((), ()), ())
    assert result.confidences[1] > 0.8


def test_the_direct_sound_counts_though_a_reflection_is_louder():
    sound = speech(20)
    tail = np.random.default_rng(0).normal(0, 0.03, 2000) * np.exp(-np.arange(2000) / 800)
    tail[[0, 120]] = 0.7, 1
    result = synchronize([sound, cut(fftconvolve(sound, tail), 4, 16)], RATE)
    assert result.offsets[1] == approx(4, abs=2e-4)


@pytest.mark.parametrize("ppm", [-2000, 40])
def test_drift(ppm):
    (first, second), delay = in_room(speech(40))
    drifting = resample_poly(cut(second, 3), 25_000 + ppm // 40, 25_000)
    result = synchronize([first, drifting], RATE)
    assert 1e6 * result.drifts[1] == approx(ppm, abs=2)
    assert result.offsets[1] == approx(3 - delay, abs=2e-4)


@pytest.mark.parametrize("place", ["open air", "room"])
def test_jumps_from_5_ms_up(place):
    first, second = in_room(speech(40))[0] if place == "room" else [speech(40)] * 2
    jumps = [(7, 0.005), (14, -0.03), (20, 2.5), (28, -1.5)]
    times, sizes = np.transpose(synchronize([first, edited(second, jumps)], RATE).jumps[1])
    assert times == approx([time for time, _ in jumps], abs=0.3)
    assert sizes == approx([size for _, size in jumps], abs=1e-3)


def test_another_talker_is_no_jump():
    turns = [in_room(speech(8, seed), talker)[0] for seed, talker in enumerate(TALKERS)]
    result = synchronize(list(np.concatenate(turns, axis=1)), RATE)
    assert result.jumps == ((), ())
    assert "varies by 14 ms" in result.warnings[-1]


@pytest.mark.parametrize("gap", [3, 6, 9])
def test_two_talkers_side_by_side_and_then_a_third_are_no_jump(gap):
    delays = [0, 100, 100 + gap, 200, 0]  # In samples, in open air. The first talker comes back.
    turns = [speech(2, seed) for seed in range(len(delays))]
    late = [np.roll(turn, delay) for turn, delay in zip(turns, delays, strict=True)]
    assert synchronize([np.concatenate(turns), np.concatenate(late)], RATE).jumps == ((), ())


def test_a_source_that_moves_is_neither_drift_nor_jumps():
    sound, times = speech(40), np.arange(40 * RATE) / RATE
    moving = np.interp(times + 0.008 * np.sin(times / 4), times, sound)
    result = synchronize([sound, moving], RATE)
    assert (result.drifts[1], result.jumps[1]) == (approx(0, abs=1e-4), ())
    assert result.offsets[1] == approx(0, abs=0.009)


@pytest.mark.parametrize("faulty", [0, 1, 2])
def test_of_three_recordings_the_one_that_jumped_is_named(faulty):
    takes = [cut(speech(20), start) for start in (0, 1, 2)]
    takes[faulty] = edited(takes[faulty], [(9, 0.04)])
    result = synchronize(takes, RATE)
    assert result.offsets == approx([0, 1, 2], abs=1e-4)
    assert [len(jumps) for jumps in result.jumps] == [row == faulty for row in range(3)]
    assert result.jumps[faulty][0] == approx((9, 0.04), rel=0.02)


def test_a_chain_whose_links_overlap_by_three_seconds():
    spans = [(17, 30), (0, 12), (27, 40), (9, 20)]
    result = synchronize([cut(speech(40), *span) for span in spans], RATE)
    assert result.offsets == approx([0, -17, 10, -8], abs=1e-4)


def test_three_seconds_are_found_between_the_chunks_that_are_tried_first(monkeypatch):
    monkeypatch.setattr("tdenet.tasks.sync.segments._FIRST_CHUNKS", 2)
    second = np.concatenate([speech(8, 1), cut(speech(40), 30, 33), speech(8, 2)])
    assert synchronize([speech(40), second], RATE).offsets[1] == approx(22, abs=1e-4)


def test_claps_alone_are_enough():
    rng, claps = np.random.default_rng(0), np.zeros(20 * RATE)
    for time in (1, 3.7, 6.1, 9.9, 12.4, 16):
        claps[round(time * RATE) :][:600] = rng.normal(size=600) * np.exp(-np.arange(600) / 100)
    (first, second), delay = in_room(claps)
    assert synchronize([first, cut(second, 2)], RATE).offsets[1] == approx(2 - delay, abs=2e-4)


def test_music_that_repeats_gets_a_warning_and_the_other_offsets():
    loop = np.tile(tune(6, 0), 3)
    result = synchronize([loop, cut(loop, 7, 11)], RATE)
    assert sorted([result.offsets[1], *result.alternatives[1]]) == approx([1, 7, 13], abs=1e-3)
    assert result.confidences[1] < 0.9
    assert "several offsets fit" in result.warnings[0]


@pytest.mark.parametrize("kind", ["speech", "the same notes", "the same hum"])
def test_unrelated_recordings_get_no_offset(kind):
    times = np.arange(12 * RATE) / RATE
    hum = sum(np.sin(2 * np.pi * 50 * k * times + k) for k in range(1, 40)) / 10
    pair = [
        tune(12, seed) if "notes" in kind else speech(12, seed) + hum * ("hum" in kind)
        for seed in (1, 2)
    ]
    result = synchronize(pair, RATE)
    assert np.isnan([result.offsets, result.drifts, result.confidences]).all()
    assert len(result.warnings) == 2


def test_the_command_lines_up_a_video_and_undoes_its_drift_and_jumps(tmp_path, cli):
    sound = speech(20)
    take = resample_poly(edited(cut(sound, 2), [(6, 0.25), (12, -0.5)]), 3003, 1000).astype("f4")
    files = [
        write(tmp_path / "a.wav", sound, subtype="FLOAT"),
        encode(tmp_path / "b$.mp4", np.stack([take, take / 2]), 48_000, "aac", video=True),
        write(tmp_path / "stranger.wav", speech(8, 1)),
    ]
    outputs = ["--aligned", tmp_path / "out", "--plot", tmp_path / "offsets.png"]
    status, out, err = cli("sync", *files, "--json", *outputs)
    found = json.loads(out)
    assert (status, err) == (1, f"warning: {files[2]} shares no sound with the rest\n")
    assert found["offsets_s"] == [0, approx(2, abs=1e-4), None]
    assert found["drifts_ppm"] == [0, approx(1000, abs=5), None]
    assert found["jumps"] == [
        {"file": str(files[1]), "time_s": approx(time, abs=0.1), "size_s": approx(size, abs=1e-3)}
        for time, size in ((6, 0.25), (12, -0.5))
    ]
    assert (tmp_path / "offsets.png").stat().st_size

    assert np.array_equal(read_audio(tmp_path / "out" / "0-a.wav")[0][0], sound)
    aligned, rate = read_audio(tmp_path / "out" / "1-b$.wav")
    assert (len(aligned), rate) == (2, 48_000)
    for start, end in ((2.1, 7.8), (8.4, 14), (14.5, 19.9)):
        assert np.corrcoef(cut(aligned[0, ::3], start, end), cut(sound, start, end))[0, 1] > 0.9
    assert not cut(aligned[0, ::3], 8.1, 8.15).any()


def test_the_table_has_a_row_for_each_jump(tmp_path, cli):
    takes = [speech(20), edited(cut(speech(20), 1), [(8, -0.25)])]
    files = [write(tmp_path / f"{n}.wav", take) for n, take in enumerate(takes)]
    header, *rows = (line.split(",") for line in cli("sync", *files, "--csv")[1].splitlines())
    assert header == ["file", "from_s", "offset_s", "drift_ppm", "confidence", "jump_s"]
    assert [float(row[2]) for row in rows] == approx([0, 1, 0.75], abs=1e-4)


def test_times_stay_those_of_the_whole_files():
    takes = [speech(20), edited(cut(speech(20), 1), [(10, 0.1)])]
    result = synchronize(takes, RATE, start=5, end=16)
    assert result.offsets == approx([0, 1], abs=1e-4)
    assert result.jumps[1] == (approx((10, 0.1), rel=0.01),)


def test_nothing_is_written_if_nothing_lines_up(tmp_path):
    files = [write(tmp_path / f"{n}.wav", speech(8, n)) for n in (1, 2)]
    with pytest.raises(ValueError, match="none can be aligned"):
        write_aligned(synchronize(files), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_clocks_invert_and_compose_like_the_maps_that_they_are():
    inner = Clock(3.0, 1e-3, (Jump(10, 0.5), Jump(20, -2)))
    outer = Clock(-7.0, -2e-3, (Jump(40, 0.25),))
    times = np.array([0, 5, 15, 25, 60.0])
    assert inner.from_reference(inner.to_reference(times)) == approx(times)
    expected = outer.to_reference(inner.to_reference(times))
    assert inner.through(outer).to_reference(times) == approx(expected)
    assert inner.through(inner.inverse()).jumps == ()
