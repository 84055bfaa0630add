"""Blocks, pipes and a sound card give the same tracks as a file, and soon."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from tdenet import AudioError, TdenetError, TrackStream, track_sources
from tdenet.tasks.tracks import estimate
from tests.signals import Pipe, write
from tests.tracks.scenes import RATE, RING, in_the_open, near, share_found, speech


def meeting(rate=RATE):
    talkers = (speech(2, rate=rate), 70), (speech(2, (0.7, 2), seed=1, rate=rate), -60)
    return in_the_open(RING, *talkers, rate=rate)


def table(frames):
    rows = [
        (f.time, s.track, s.azimuth_deg, s.elevation_deg, s.confidence)
        for f in frames
        for s in f.sources
    ]
    assert len(rows) > 20
    return np.array(rows)


@pytest.mark.parametrize(
    ("rate", "method"), [(16_000, "tracknet"), (44_100, "tracknet"), (22_050, "gcc-phat")]
)
def test_any_blocks_give_the_same_frames_within_the_latency(rate, method):
    audio = meeting(rate)
    audio[2] *= -1  # Its correction must begin at the same sample too.
    whole = track_sources(audio, rate, mics=RING, method=method)
    stream, frames, pushed = TrackStream(rate, mics=RING, method=method), [], 0
    cuts = np.random.default_rng(0).integers(0, rate // 100, 1000).cumsum()
    for block in np.split(audio, cuts[cuts < audio.shape[1]], axis=1):
        buffer = block.copy()
        new_frames = stream.push(buffer)
        buffer[:] = 0
        pushed += block.shape[1] / rate
        assert all(pushed - frame.time < 0.125 for frame in new_frames)
        frames += new_frames
    end = stream.finish()
    assert table([*frames, *end.frames]) == approx(table(whole.frames), abs=0.02)
    assert (len(end.turns), end.warnings) == (len(whole.turns), whole.warnings)
    assert np.diff([frame.time for frame in whole.frames]) == approx(0.064, abs=1e-4)
    assert (whole.frames[0].time, whole.frames[-1].time) == approx((0.032, 1.952), abs=1e-3)


def test_the_level_and_an_offset_change_nothing():
    plain = table(track_sources(meeting(), RATE, mics=RING).frames)
    for gain in (1e-6, 32768):
        scaled = track_sources(gain * meeting(), RATE, mics=RING)
        assert table(scaled.frames) == approx(plain, abs=0.05)
    frames = track_sources(meeting() + 0.3, RATE, mics=RING).frames
    assert share_found(near(frames, 70, 0.4)) > 0.9


def test_a_stream_refuses_what_it_cannot_track():
    with pytest.raises(AudioError, match="nothing has been pushed"):
        TrackStream(RATE, mics=RING).finish()
    with pytest.raises(AudioError, match="has 3 channels, and the geometry has 4"):
        TrackStream(RATE, mics=RING).push(meeting()[:3])
    with pytest.raises(AudioError, match="NaN"):
        TrackStream(RATE, mics=RING).push(meeting() * np.nan)
    with pytest.raises(AudioError, match="too short"):
        track_sources(meeting()[:, :500], RATE, mics=RING)
    with pytest.raises(TdenetError, match="a band needs another method"):
        TrackStream(RATE, mics=RING, band=(300, 3000))
    with pytest.raises(TdenetError, match="do not lie on a sphere"):
        TrackStream(RATE, mics="uma-8", on_sphere=True)
    stream = TrackStream(RATE, mics=RING)
    stream.push(meeting()[:, :2000])
    with pytest.raises(AudioError, match="transposed"):
        stream.push(meeting()[:, :2000].T)
    stream.finish()
    with pytest.raises(TdenetError, match="has ended"):
        stream.push(meeting())


def track_pipe(on_frame, **options):
    pipe = io.BufferedReader(Pipe(meeting().T.tobytes()))
    return track_sources(pipe, mics=RING, raw="f32le:16000:4", on_frame=on_frame, **options)


@pytest.mark.parametrize(("seconds_a_frame", "falls_behind"), [(0.05, False), (0.09, True)])
def test_a_live_stream_is_told_when_it_falls_behind(
    monkeypatch, caplog, seconds_a_frame, falls_behind
):
    frames = []
    clock = type("Clock", (), {"monotonic": lambda: seconds_a_frame * len(frames)})
    monkeypatch.setattr(estimate, "time", clock)
    result = track_pipe(frames.append, keep_frames=False)
    assert ("behind the live audio" in caplog.text) == falls_behind
    assert (len(frames), result.frames, len(result.turns)) == (31, (), 2)


def test_ctrl_c_ends_a_live_stream_with_what_was_heard():
    def press_once(frame):
        if 0.55 < frame.time < 0.62:
            raise KeyboardInterrupt

    [turn] = track_pipe(press_once).turns
    assert turn.source.azimuth_deg == approx(70, abs=4)


def test_the_formats_of_the_command_agree(cli, tmp_path):
    path = write(tmp_path / "=a.wav", meeting())
    monos = [write(tmp_path / f"m{n}.wav", channel) for n, channel in enumerate(meeting())]

    def run(*arguments):
        status, out, _ = cli("track", "--mics", RING, *arguments)
        assert status == 0
        return out.splitlines()

    [record] = map(json.loads, run(path, "--json", "--plot", tmp_path / "a.svg"))
    assert "track 1" in (tmp_path / "a.svg").read_text()
    frames = record["frames"]
    assert list(frames[20]["sources"][0]) == ["track", "azimuth_deg", "elevation_deg", "confidence"]
    assert [s["azimuth_deg"] for s in frames[25]["sources"]] == approx([70, -60], abs=5)
    assert json.loads(run(*monos, "--json")[0])["frames"] == frames
    lines = map(json.loads, run(path, "--json-frames"))
    assert list(lines) == [{"file": str(path)} | frame for frame in frames]
    assert len(run(path, "--csv")) == 1 + sum(len(f["sources"]) or 1 for f in frames)
    assert [line.split()[1] for line in run(path)] == ["track", "0", "1"]
    assert json.loads(run(path, "--start", 1, "--json-frames")[0])["time_s"] == 1.032

    dcase = np.loadtxt(run(path, "--dcase"), int, delimiter=",")
    first = dcase[dcase[:, 2] == 0]
    assert first[:, 0].tolist() == list(range(first[0, 0], 20))
    assert np.median(first[:, [1, 3]], axis=0) == approx([0, 70], abs=2)


def test_a_bad_input_is_named_and_the_others_still_run(cli, tmp_path):
    bad, good = write(tmp_path / "a.wav", meeting()[:2]), write(tmp_path / "b.wav", meeting())
    status, out, _ = cli("track", bad, good, "--mics", RING, "--json")
    first, second = map(json.loads, out.splitlines())
    assert (status, len(second["turns"])) == (1, 2)
    assert first == {
        "file": str(bad),
        "error": "has 2 channels, and the geometry has 4 microphones",
    }
    assert "give either files" in cli("track", "--mics", RING)[2]
    assert "give one recording" in cli("track", good, good, "--mics", RING, "--dcase")[2]


def test_a_virtual_sound_card_is_tracked(tmp_path):
    try:
        import sounddevice  # noqa: F401
    except OSError:
        pytest.skip("PortAudio is not installed")
    if sys.platform != "linux":
        pytest.skip("the virtual card is ALSA's")
    samples = tmp_path / "in.raw"
    samples.write_bytes((np.tile(meeting(), 3).T * 20_000).astype("<i2").tobytes())
    (tmp_path / ".asoundrc").write_text(
        f'pcm.array {{ type plug; slave {{ pcm {{ type file; slave.pcm null; file "/dev/null"; '
        f'infile "{samples}" }}; channels 4; rate 16000; format S16_LE }} }}'
    )
    command = ["track", "--sound-card", "array", "--mics", RING, "--end", "2", "--json"]
    done = subprocess.run(
        [sys.executable, "-m", "tdenet", *command],
        env=os.environ | {"HOME": str(tmp_path)},
        capture_output=True,
        timeout=120,
    )
    turns = json.loads(done.stdout)["turns"]
    assert sorted({round(turn["azimuth_deg"], -1) for turn in turns}) == [-60, 70]
