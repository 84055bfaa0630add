import io

import numpy as np
import pytest
import torch

from tdenet import AudioError, TdenetError, estimate_delay, read_audio
from tdenet.io.geometry import Geometry, read_geometry
from tdenet.io.grouping import group_recordings
from tdenet.pipeline.recording import open_recording
from tests.signals import Pipe, delayed_pair, encode, write

RATE = 16_000
PAIR = delayed_pair(3e-4, RATE, 2, band=(50, 6000))


def read(audio, rate=None, **options):
    with open_recording(audio, rate, **options) as recording:
        return torch.cat(list(recording.blocks), dim=-1).numpy()


def pipe(content):
    return io.BufferedReader(Pipe(content))


def packed(samples, dtype, scale=1):
    return (samples.T.astype(float) * scale).astype(dtype).tobytes()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("s16le", packed(PAIR, "<i2", 2**15)),
        ("S16_LE", packed(PAIR, "<i2", 2**15)),
        ("s16be", packed(PAIR, ">i2", 2**15)),
        ("s24le", np.frombuffer(packed(PAIR, "<i4", 2**31), "u1").reshape(-1, 4)[:, 1:].tobytes()),
        ("s32le", packed(PAIR, "<i4", 2**31)),
        ("f32le", packed(PAIR, "<f4")),
        ("f64be", packed(PAIR, ">f8")),
        ("u8", packed(PAIR + 1, "u1", 128)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("stream", [io.BytesIO, pipe])
def test_raw_samples_are_read_from_a_start_to_an_end(name, content, stream):
    samples = read(stream(content), raw=f"{name}:16000:2", start=0.5, end=1.25)
    np.testing.assert_allclose(samples, PAIR[:, 8000:20_000], atol=1e-2 if name == "u8" else 1e-4)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_pipe_skips_to_the_start(tmp_path, name):
    content = write(tmp_path / name, PAIR).read_bytes()
    np.testing.assert_allclose(read(pipe(content), start=1.5), PAIR[:, 24_000:], atol=1e-4)


class CountingFile(io.BytesIO):
    count = 0

    def read(self, size=-1):
        content = super().read(size)
        self.count += len(content)
        return content

    read1 = read

    def readinto(self, buffer):
        size = super().readinto(buffer)
        self.count += size
        return size


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "video.mp4", "a.raw"])
def test_a_file_seeks_and_reads_little_else(tmp_path, name):
    path, long = tmp_path / name, np.tile(PAIR, 15)
    if name == "a.raw":
        path.write_bytes(packed(long, "<f4"))
    elif name == "video.mp4":
        encode(path, long, RATE, "alac", video=True)
    else:
        write(path, long)
    file = CountingFile(path.read_bytes())
    samples = read(file, raw="f32le:16000:2" if name == "a.raw" else None, start=20.5, end=21)
    np.testing.assert_allclose(samples, PAIR[:, 8000:16_000], atol=1e-4)
    assert file.count < path.stat().st_size / 3


def test_files_of_different_rates_stay_aligned_from_any_start(tmp_path):
    pair = delayed_pair(3e-4, 48_000, 1, band=(100, 3000))
    files = [
        write(tmp_path / "l.wav", pair[0], 48_000),
        write(tmp_path / "r.wav", pair[1, ::6], 8000),
    ]
    result = estimate_delay(files, start=0.2 + 3 / 48_000, method="gcc-phat", band=(100, 3000))
    assert result.delay == pytest.approx(3e-4, abs=5e-6)


def test_files_whose_timestamps_are_rounded_stay_aligned(tmp_path):
    files = [
        write(tmp_path / "a.wav", PAIR, 44_100),
        encode(tmp_path / "a.mka", PAIR, 44_100, "flac"),
    ]
    samples = read(files, start=0.6)
    np.testing.assert_allclose(samples[1], samples[0], atol=1e-4)
    np.testing.assert_array_equal(samples[0], read_audio(files[0])[0][0, 26_460:])


def test_mono_files_are_one_recording_and_others_stay_several(tmp_path):
    left, right = write(tmp_path / "l.wav", PAIR[0]), write(tmp_path / "r.wav", PAIR[1])
    stereo, gone = write(tmp_path / "s.wav", PAIR), tmp_path / "gone.wav"
    for together in ([left, right], [left, right, gone], ["-", right]):
        assert group_recordings(together) == [together]
    for apart in ([stereo, stereo], [left, right, stereo], [left, gone], ["-", stereo]):
        assert group_recordings(apart) == [[path] for path in apart]
    assert group_recordings(["a", "b"], "s16le:16000:1") == [["a", "b"]]
    assert group_recordings(["a", "b"], "s16le:16000:2") == [["a"], ["b"]]


@pytest.mark.parametrize(
    ("geometry", "count", "channels", "picked"),
    [
        (read_geometry("respeaker-usb"), 6, None, (1, 2, 3, 4)),
        (read_geometry("respeaker-usb"), 4, None, (0, 1, 2, 3)),
        (read_geometry("respeaker-usb"), 6, [5, 0, 1, 2], (5, 0, 1, 2)),
        (Geometry(np.eye(3), (2, 0, 1)), 3, None, (2, 0, 1)),
    ],
)
def test_a_geometrys_channel_map_applies_where_it_fits(geometry, count, channels, picked):
    with open_recording(np.arange(count)[:, None] * np.ones(99), RATE) as recording:
        microphones = recording.pick_microphones(geometry, channels)
        assert tuple(next(microphones.blocks)[:, 0].tolist()) == picked


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.raw", {}, "give --raw"),
        ("a.wav", {"raw": "s16le:16000:2"}, "leave out --raw"),
        ("a.mp3", {"raw": "s16le:16000:2"}, "leave out --raw"),
        ("a.raw", {"raw": "s16le:16000:2", "start": 9e8}, "no samples from"),
        ("a.wav", {"start": 2}, "no samples from 2 s on"),
        ("a.mp3", {"start": 60}, "no samples from 60 s on"),
        ("a.raw", {"raw": "s16le:0:2"}, "rate of 0 Hz"),
        ("a.raw", {"raw": "s16le:16000:999"}, "999 channels"),
    ],
)
def test_an_error_carries_its_file(tmp_path, name, options, cause):
    path = tmp_path / name
    path.write_bytes(packed(PAIR, "<i2", 2**15)) if name == "a.raw" else write(path, PAIR)
    with pytest.raises(AudioError, match=cause) as caught:
        read(path, **options)
    assert caught.value.path == str(path)
    assert str(caught.value) == f"{path}: {caught.value.cause}"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"raw": "s16le:16000"}, "FORMAT:RATE:CHANNELS"),
        ({"raw": "s16le:16000:0"}, "FORMAT:RATE:CHANNELS"),
        ({"raw": "S24_LE:16000:2"}, "no format"),
        ({"start": -1}, "the start must be"),
        ({"start": float("nan")}, "the start must be"),
        ({"start": 2, "end": 1}, "after the start"),
    ],
)
def test_options_that_fit_no_recording_blame_no_file(options, cause):
    with pytest.raises(TdenetError, match=cause) as caught:
        read("any.wav", **options)
    assert caught.value.path is None


def test_an_empty_pipe_is_called_empty():
    with pytest.raises(AudioError, match="is empty"):
        read(pipe(b""))


@pytest.mark.parametrize(("surplus", "warnings"), [(0, 0), (2, 1), (3, 1)])
def test_a_raw_file_whose_size_does_not_fit_is_pointed_out(caplog, surplus, warnings):
    assert read(io.BytesIO(bytes(400 + surplus)), raw="s16le:16000:2").shape == (2, 100)
    assert caplog.text.count("is --raw right?") == warnings


@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "mp3"), ("a.mka", "flac")])
def test_compressed_sound_is_not_read_as_raw(tmp_path, name, codec):
    with pytest.raises(AudioError, match="leave out --raw"):
        read(encode(tmp_path / name, PAIR, RATE, codec), raw="s16le:16000:2")


def test_a_stereo_pipe_among_mono_files_is_pointed_out(tmp_path, caplog):
    mono, stereo = write(tmp_path / "m.wav", PAIR[1]), write(tmp_path / "s.wav", PAIR)
    read([mono, pipe(mono.read_bytes())])
    assert not caplog.text
    read([mono, pipe(stereo.read_bytes())])
    assert "only its first channel" in caplog.text


def test_a_wrong_number_of_channels_is_not_blamed_on_one_file(tmp_path):
    geometry, mono = read_geometry("circle:4:0.1"), write(tmp_path / "m.wav", PAIR[0])
    with open_recording([mono] * 3) as recording, pytest.raises(AudioError, match="other files"):
        recording.pick_microphones(geometry, None)
    with open_recording(np.ones((6, 99)), RATE) as six, pytest.raises(AudioError, match="of 6"):
        six.pick_microphones(geometry, [1, 2, 3])
