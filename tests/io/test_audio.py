import contextlib
import io
import tracemalloc

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdenet import AudioError, TdenetError, estimate_delay, read_audio
from tdenet.io.audio import AudioReader, find_audio
from tests.signals import Pipe, delayed_pair, encode, write

RATE, DELAY = 48_000, 4.3e-4
PAIR = delayed_pair(DELAY, RATE, 3, band=(50, 9000))
WRITERS = {
    **{
        f"{subtype}.wav": {"subtype": subtype}
        for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")
    },
    "extensible.wav": {"format": "WAVEX"},
    "rf64.wav": {"format": "RF64"},
    "sphere.WAV": {"format": "NIST"},
    "a.flac": {},
    "a.aiff": {},
    "a.mp3": {},
    "vorbis.ogg": {},
    "a.opus": {"format": "OGG", "subtype": "OPUS"},
    "a.m4a": {"codec": "aac", "movflags": "faststart"},
    "video.mp4": {"codec": "aac", "video": True},
    "video.mkv": {"codec": "flac", "video": True},
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("formats")
    return {
        name: (encode if "codec" in options else write)(root / name, PAIR, RATE, **options)
        for name, options in WRITERS.items()
    }


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_delay(files, name):
    samples, rate = read_audio(files[name])
    assert rate == RATE
    assert samples.shape[1] == pytest.approx(PAIR.shape[1], abs=2048)
    assert samples.std() == pytest.approx(PAIR.std(), rel=0.1)
    assert estimate_delay(files[name], method="gcc-phat").delay == pytest.approx(DELAY, abs=1e-5)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused(files, name, tmp_path):
    content = files[name].read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) * 6 // 10])
    with pytest.raises(AudioError, match=f"{name}.*truncated"):
        read_audio(tmp_path / name)


@pytest.mark.parametrize("name", ["PCM_16.wav", "a.flac", "a.mp3", "a.m4a", "a.opus"])
def test_seeking_gives_the_samples_of_a_full_read(files, name):
    whole, _ = read_audio(files[name])
    with AudioReader(files[name]) as reader:
        np.testing.assert_allclose(reader.read(90_001, 5000), whole[:, 90_001:95_001], atol=2e-2)


@given(name=st.sampled_from(sorted(WRITERS)), seed=st.integers(0, 999))
def test_damage_never_escapes_as_another_error(files, tmp_path_factory, name, seed):
    rng, content = (
        np.random.default_rng(seed),
        np.frombuffer(files[name].read_bytes(), np.uint8).copy(),
    )
    content[rng.integers(0, rng.choice([64, 2000, len(content)]), 8)] = rng.integers(0, 256, 8)
    path = tmp_path_factory.mktemp("damaged") / name
    path.write_bytes(content.tobytes())
    with contextlib.suppress(AudioError):
        assert np.isfinite(read_audio(path)[0]).all()


def test_content_decides_the_format_and_not_the_name(files, tmp_path):
    misnamed = tmp_path / "http:take 1 é.wav"
    misnamed.write_bytes(files["a.mp3"].read_bytes())
    np.testing.assert_array_equal(read_audio(misnamed)[0], read_audio(files["a.mp3"])[0])


def test_tags_around_an_mp3_do_no_harm(files, tmp_path):
    tag = b"ID3\x03\0\0\0\0\x02\0" + bytes(256)
    (tmp_path / "a.mp3").write_bytes(tag + files["a.mp3"].read_bytes() + b"TAG" + bytes(125))
    np.testing.assert_array_equal(read_audio(tmp_path / "a.mp3")[0], read_audio(files["a.mp3"])[0])


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_that_was_written_to_a_pipe_is_whole(files, tmp_path, size):
    content = bytearray(files["PCM_16.wav"].read_bytes())
    content[4:8] = content[40:44] = size.to_bytes(4, "little")
    (tmp_path / "piped.wav").write_bytes(content)
    assert read_audio(tmp_path / "piped.wav")[0].shape == PAIR.shape


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "is a directory"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: write(path, np.zeros((2, 0))), "is empty"),
        (lambda path: path.write_text("not a sound " * 99), "not a known audio"),
        (lambda path: write(path, np.full((2, 999), np.nan), subtype="FLOAT"), "NaN"),
        (lambda path: write(path, PAIR[0]), "is mono"),
        (lambda path: write(path, PAIR[:, :20]), "too short"),
        (lambda path: write(path, PAIR, 100), "rate of 100 Hz"),
        (
            lambda path: encode(path.with_suffix(".mp4"), None, 0, "", video=True).rename(path),
            "no sound",
        ),
    ],
)
def test_bad_input_names_the_file_and_the_cause(tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    with pytest.raises(AudioError, match=f"bad.wav: .*{cause}"):
        estimate_delay(tmp_path / "bad.wav", method="gcc-phat")


def test_a_playlist_is_not_followed(files):
    playlist = files["a.mp3"].with_name("list.wav")
    playlist.write_text("ffconcat version 1.0\nfile a.mp3\n")
    with pytest.raises(AudioError, match="not a known audio"):
        read_audio(playlist)


def test_blocks_do_not_pile_up(tmp_path):
    samples = np.tile(PAIR, 20)
    path = write(tmp_path / "long.wav", samples, RATE)
    tracemalloc.start()
    with AudioReader(path) as reader:
        total = sum(block.shape[1] for block in reader.blocks())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == samples.shape[1]
    assert peak < samples.nbytes / 10


def test_finding_audio_skips_hidden_files_and_survives_loops(tmp_path):
    for name in ("b/1.WAV", "a/2.flac", "a/._2.flac", ".trash/3.wav", "notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / "a/2.flac", tmp_path / "b/1.WAV"]
    with pytest.raises(TdenetError, match="no such folder"):
        find_audio(tmp_path / "missing")


def test_a_vorbis_file_that_ffmpeg_rejects_is_still_read(files, monkeypatch):
    def reject(*arguments, **options):
        raise av.InvalidDataError(1, "malformed tag")

    expected, _ = read_audio(files["vorbis.ogg"])
    monkeypatch.setattr(av, "open", reject)
    np.testing.assert_allclose(
        read_audio(files["vorbis.ogg"])[0][:, :99_000], expected[:, :99_000], atol=1e-4
    )


@pytest.mark.parametrize(
    "name", ["PCM_U8.wav", "PCM_24.wav", "FLOAT.wav", "ULAW.wav", "extensible.wav", "a.flac"]
)
def test_a_pipe_gives_the_samples_of_the_file(files, name):
    with AudioReader(io.BufferedReader(Pipe(files[name].read_bytes()))) as reader:
        np.testing.assert_allclose(reader.read(), read_audio(files[name])[0], atol=1e-6)


def test_a_pipe_that_breaks_off_is_an_error(files):
    with pytest.raises(AudioError, match="truncated"):
        estimate_delay(io.BufferedReader(Pipe(files["PCM_16.wav"].read_bytes()[:50_000])))
