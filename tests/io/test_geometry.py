import numpy as np
import pytest

from tdenet import TdenetError
from tdenet.io.geometry import read_positions

POINTS = np.array([[0.5, -1.25, 0], [2, 0, 0], [-0.125, 3.5, 0]])


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n0.5,-1.25,0\n2,0,0\n-0.125,3.5,0\n",
        "0.5,-1.25\n2,0\n-0.125,3.5",
        "0.5 -1.25  0\n2   0 0\n-1.25e-1 3.5 0\n",
        "0,5 -1,25\n2,0 0,0\n-0,125 3,5\n",
        "\ufeffName;X;Y\r\na;0,5;-1,25\r\nb;2;0\r\nc;\u22120,125;3,5\r\n;;\r\n",
        "left,0.5,-1.25,0\nright,2,0,0\nback,-0.125,3.5,0\n",
        "1\t0.5\t-1.25\t0\n2\t2\t0\t0\n3\t-0.125\t3.5\t0\n",
        'Array of 3 mics, 2026\n\nY (cm),X (cm),note\n-125,50,"a, b"\n0,200,\n350,"-12,5",\n',
        "# x y z\n0.5 -1.25 0\n# moved\n2 0 0\n-0.125 3.5 0\n",
        "Point,N,E\n1,-1.25,0.5\n2,0,2\n3,3.5,-0.125\n",
        "id,posX,ymm\n1,0.5,-1250  # left\n2,2,0\n3,-0.125,3500\n",
        "id,Easting,Northing,Elevation\n7,0.5,-1.25,0\n8,2,0,0\n9,-0.125,3.5,0\n",
    ],
)
def test_a_geometry_reads_the_same_however_it_was_saved(tmp_path, text):
    (tmp_path / "mics.csv").write_text(text, encoding="utf-8", newline="")
    np.testing.assert_allclose(read_positions(tmp_path / "mics.csv"), POINTS)


def test_rows_are_matched_to_files_by_name(tmp_path):
    text = "file,x,y,z\nold/b.WAV,1,0,0\nold/a.wav,0,1,0\nold/c.wav,0,0,1\nspare.wav,0,0\n"
    (tmp_path / "mics.csv").write_text(text)
    found = read_positions(tmp_path / "mics.csv", ["new/a.flac", "new/b.wav", "new/c_0601.wav"])
    assert found.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n1,2\n", "0 and 1 are at the same place"),
        ("0,1,2,3,4\n0,1,0,1,0\n0,0,0,0,0\n", "transposed"),
        ("x,y\n0,5,1,5\n2,5,0,5\n", "decimal comma"),
        ("x,y,z\n1,2,3\n4,,6\n", "line 3: y must be a plain number"),
        ("lat,lon\n40.1,-80.2\n40.2,-80.1\n", "latitude and longitude"),
        ("x,y,z\n1,2,3\n", "needs 2 to 64 positions"),
        ("1,0,0\n2,0.1,0\n3,0,0.1\n", "may be x or a count"),
        ("azimuth,radius\n0,1\n90,1\n", "name the columns x, y and z"),
        ("x,0,1,2\ny,0,1,0\n", "transposed"),
        ("X,Y\n-80.0001,40.0001\n-80.0004,40.0002\n", "not degrees"),
        ("hello\n", "needs a row of x, y"),
    ],
)
def test_a_wrong_geometry_names_its_cause(tmp_path, text, cause):
    (tmp_path / "mics.csv").write_text(text)
    with pytest.raises(TdenetError, match=cause):
        read_positions(tmp_path / "mics.csv")


def test_presets_put_channel_0_on_the_left_or_ahead():
    assert read_positions("pair:0.2").tolist() == [[0, 0.1, 0], [0, -0.1, 0]]
    np.testing.assert_allclose(read_positions("circle:4:1")[:2], np.eye(3)[:2], atol=1e-12)
    np.testing.assert_allclose(np.diff(read_positions("line:5:0,04")[:, 1]), -0.04)
    with pytest.raises(TdenetError, match="write circle:COUNT:RADIUS"):
        read_positions("circle:0.1")


@pytest.mark.parametrize("cell", ["n/a", "", "#DIV/0!", "about 0.1"])
def test_a_damaged_first_cell_does_not_shift_the_columns(tmp_path, cell):
    (tmp_path / "mics.csv").write_text(f"{cell},0,0\n-0.1,0.05,0\n0.02,0.125,0.5\n")
    with pytest.raises(TdenetError, match="line 1"):
        read_positions(tmp_path / "mics.csv")


def test_a_row_of_totals_is_no_microphone(tmp_path):
    (tmp_path / "mics.csv").write_text("name,x,y\na,0,1\nb,2,1\nTotal,2,2\n")
    assert read_positions(tmp_path / "mics.csv").tolist() == [[0, 1, 0], [2, 1, 0]]
