import av
import numpy as np
import pytest

from tdenet import read_audio
from tests.signals import delayed_pair, encode, write


@pytest.mark.parametrize(
    ("name", "codec", "out"),
    [
        ("in.mp4", "aac", "out.mp4"),
        ("in.avi", "pcm_s16le", "out.mp4"),
        ("in.mkv", "flac", "out.mkv"),
        ("in.mkv", "flac", "out.mov"),
    ],
)
def test_the_video_shows_the_side_and_keeps_its_sound(tmp_path, cli, name, codec, out):
    pair = np.concatenate([delayed_pair(5e-4), delayed_pair(-5e-4)], axis=1)
    clip = encode(tmp_path / name, pair, 16_000, codec, video=np.zeros((120, 200, 3), np.uint8))
    assert cli("delay", clip, "--method", "gcc-phat", "--video", tmp_path / out)[0] == 0
    np.testing.assert_allclose(read_audio(tmp_path / out)[0], read_audio(clip)[0], atol=1e-6)
    with av.open(str(tmp_path / out)) as video:
        frames = list(video.decode(video=0))
    assert np.diff([frame.time for frame in frames]) == pytest.approx([0.1] * 9)
    rows = (frames[n].to_ndarray(format="rgb24")[72, :, 0] for n in (1, 9))
    early, late = (np.flatnonzero(row > 200).mean() for row in rows)
    assert early < 30 < 170 < late


def test_a_video_needs_pictures_and_never_replaces_its_input(tmp_path, cli):
    sound = write(tmp_path / "sound.wav", delayed_pair(0))
    assert "has no pictures" in cli("delay", sound, "--video", tmp_path / "out.mp4")[2]
    clip = encode(tmp_path / "in.mp4", delayed_pair(0), 16_000, "aac", video=True)
    assert "replace an input" in cli("delay", clip, "--video", clip)[2]


def test_only_the_excerpt_of_a_video_is_drawn_on(tmp_path, cli):
    pair, black = delayed_pair(5e-4, seconds=1), np.zeros((120, 200, 3), np.uint8)
    clip, out = encode(tmp_path / "in.mkv", pair, 16_000, "flac", video=black), tmp_path / "out.mkv"
    excerpt = ["--start", 0.25, "--end", 0.65]
    assert cli("delay", clip, "--method", "gcc-phat", *excerpt, "--video", out)[0] == 0
    with av.open(str(out)) as video:
        pictures = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]
    assert [n for n, picture in enumerate(pictures) if picture.max() > 200] == [3, 4, 5, 6]
