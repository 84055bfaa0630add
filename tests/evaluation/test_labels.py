import json

import numpy as np
import pytest
from scipy.stats import spearmanr

from tdenet import TdenetError, evaluate_labels
from tdenet.evaluation.datasets.labels import read_labels
from tests.signals import delayed_pair, write

DELAYS = [5e-4, -2.5e-4, 1e-4, -4e-4]


@pytest.fixture
def score(tmp_path):
    """Scores a table about `walk.wav`, whose delay changes every half second."""
    write(
        tmp_path / "walk.wav", np.concatenate([delayed_pair(d, 44_100) for d in DELAYS], 1), 44_100
    )

    def run(text, **options):
        (tmp_path / "labels.csv").write_text(text)
        return evaluate_labels(tmp_path / "labels.csv", ["gcc-phat"], **options)[0]

    return run


@pytest.mark.parametrize(
    "text",
    [
        "file,start_s,duration_s,delay_ms\nwalk.wav,0,0.5,0.5\nwalk.wav,1.5,,-0.2\n",
        "File;Start (s);Duration (s);Delay (ms)\nwalk.wav;0;0,5;0,5\n\nwalk.wav;1,5;;−0,2\n",
    ],
)
def test_delays(score, text):
    result = score(text)
    assert (result.clips, result.side_share.value, result.within_share.value) == (2, 1, 0.5)
    assert (result.mae_ms.value, result.rmse_ms.value) == pytest.approx((0.1, 0.02**0.5), abs=1e-3)


def test_angles_are_positive_on_the_left_and_fold_front_to_back(score):
    result = score(
        "file,start_s,duration_s,angle_deg\nwalk.wav,0,0.5,150\nwalk.wav,0.5,0.5,-14.48\n",
        spacing=0.343,
    )
    assert result.side_share.value == 1
    assert result.mae_deg.value < 0.1


def test_sides(score):
    result = score("path,start_s,duration_s,side\nwalk.wav,0,0.5,Left\nwalk.wav,0.5,0.5,left\n")
    assert (result.side_share.value, result.mae_ms) == (0.5, None)


def test_a_position_track_gives_spearmans_correlation(score):
    positions = [10, 400, 300, 350]
    rows = "".join(f"walk.wav,{0.25 + n / 2},{x}\n" for n, x in enumerate(positions))
    expected = spearmanr(np.negative(DELAYS), positions).statistic
    assert score("file,time_s,position\n" + rows).rank_correlation.value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,delay\nwalk.wav,1", "needs a header with these columns"),
        ("file,delay_ms\ngone.wav,1", "line 2: there is no file 'gone.wav'"),
        ("file,delay_ms\nwalk.wav,n/a", "line 2: delay_ms must be a plain number"),
        ("file,side\nwalk.wav,up", "line 2: side is left or right"),
        ("file,start_s,side\nwalk.wav,9,left", "ends before 9 s"),
        ("file;time_s;position\nwalk.wav;0.5;1,234", "may be thousands"),
    ],
)
def test_a_wrong_table_is_explained(score, text, message):
    with pytest.raises(TdenetError, match=message):
        score(text)


def test_the_in_the_wild_set_is_read_in_its_published_layout(tmp_path):
    folder = tmp_path / "ProcessedData/Youtube-IntheWild/video/clip-0"
    write(folder / "audio/audio.wav", np.concatenate([delayed_pair(d) for d in DELAYS], 1))
    (folder / "meta.json").write_text(json.dumps({"audio_sample_rate": 16_000, "frame_rate": 10}))
    path = "./data/Youtube-Binaural/ProcessedData/Youtube-IntheWild/video/clip-0"
    rows = [f"{path},{rest}\n" for rest in ("0,0,0", "0,3,1", "5,2,0", "5,1,1", "10,3,0")]
    (tmp_path / "data-split/in-the-wild").mkdir(parents=True)
    (tmp_path / "data-split/in-the-wild/test_with_label.csv").write_text(
        "path,start_time,itd_label,if_flip\n" + "".join(rows)
    )
    assert evaluate_labels(tmp_path, ["gcc-phat"])[0].side_share.value == pytest.approx(0.8)
    clip = read_labels(tmp_path)[1][2]
    assert (clip.start * 16_000, clip.duration * 16_000) == (8000, 7807)
