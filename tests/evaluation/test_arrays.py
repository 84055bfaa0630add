import numpy as np
import pytest

from tdenet import TdenetError
from tdenet.evaluation.arrays import evaluate_array
from tdenet.io.geometry import read_positions
from tests.signals import far_away, heard_at, write

RING = read_positions("circle:4:0.1")
FIELD = np.array([[0, 0, 0], [6, 1, 0], [5, 5, 0], [-1, 4, 0], [3, -2, 0.0]])


def figures(folder, table, mics, **recordings):
    for name, audio in recordings.items():
        write(folder / f"{name}.wav", audio)
    (folder / "labels.csv").write_text(table)
    [score] = evaluate_array(folder / "labels.csv", ["gcc-phat"], mics=mics)
    return score.figures


def test_a_wrong_label_is_sure_and_wrong_and_silence_is_not(tmp_path):
    audio = np.concatenate([heard_at(RING, far_away(a, 30)) for a in (20, -100)], axis=1)
    table = (
        "file,azimuth_deg,elevation_deg,start_s,duration_s\n"
        "a.wav,20,-30,0,0.5\na.wav,300,,0.5,\nsilent.wav,0,,,"
    )
    found = figures(tmp_path, table, RING, a=audio, silent=0 * audio)
    assert (found.pop("mae_deg"), found.pop("median_error_deg")) == pytest.approx(
        (43.3, 40), abs=0.5
    )
    shares = {"within_10_deg_share": 1 / 3, "answered_share": 2 / 3, "sure_wrong_share": 1 / 3}
    assert found == pytest.approx(shares)


def test_sources_are_matched_to_labels_and_a_line_may_mirror_them(tmp_path):
    line = read_positions("line:4:0.05")
    audio = np.concatenate([heard_at(line, far_away(a)) for a in (150, -40)], axis=1)
    assert figures(tmp_path, "file,azimuth_deg\na.wav,-40\na.wav,150", line, a=audio)["mae_deg"] < 1


def test_a_position_is_sure_and_wrong_beyond_its_uncertainty(tmp_path):
    audio = heard_at(FIELD, [2, 3, 0])
    found = figures(tmp_path, "file,x,y\na.wav,2,3\nb.wav,2,1", FIELD, a=audio, b=audio)
    assert (found["median_error_m"], found["sure_wrong_share"]) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("file,side\na.wav,left", "needs a header"),
        ("file,azimuth_deg", "no rows"),
        ("file,azimuth_deg\nb.wav,0", "line 2: there is no file"),
        ("file,azimuth_deg,elevation_deg\na.wav,0,100", "within ±90"),
        ("file,x\na.wav,1", "needs a column y"),
        ("file,x,y\na.wav,1,1\na.wav,2,2", "only one position"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, table, cause):
    with pytest.raises(TdenetError, match=cause):
        figures(tmp_path, table, RING, a=heard_at(RING, far_away(0)))
