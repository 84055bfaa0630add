import numpy as np
import pytest

from tdenet import TdenetError
from tdenet.io.geometry import read_geometry, read_positions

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


@pytest.mark.parametrize(
    ("text", "azimuths_deg"),
    [
        ("circle:4:2:cw", [0, -90, 180, 90]),
        ("circle:4:2:45", [45, 135, -135, -45]),
        ("circle:3:2:-22,5:CW", [-22.5, -142.5, 97.5]),
        ("circle:3:2:ccw:90", [90, -150, -30]),
    ],
)
def test_a_ring_starts_at_any_angle_and_runs_either_way(text, azimuths_deg):
    x, y, _ = read_positions(text).T
    np.testing.assert_allclose(x + 1j * y, 2 * np.exp(1j * np.radians(azimuths_deg)), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    ["circle:4:1:left", "circle:4:1:10:20", "circle:4:1:cw:ccw", "circle:4:1:nan", "pair:1:cw"],
)
def test_a_wrong_preset_shows_its_form(text):
    with pytest.raises(TdenetError, match=r"write (circle|pair):"):
        read_positions(text)


@pytest.mark.parametrize(
    ("board", "first_two_mm", "channels", "count"),
    [
        ("respeaker-usb", [[22.85, 22.85], [-22.85, 22.85]], (1, 2, 3, 4), 6),
        ("respeaker-6mic", [[-23.15, 40.1], [-46.3, 0]], (0, 1, 2, 3, 4, 5), 8),
        ("respeaker-4mic-hat", [[-40.5, 0], [0, 40.5]], None, None),
        ("uma-8", [[0, 0], [0, 43]], (0, 1, 2, 3, 4, 5, 6), 8),
    ],
)
def test_a_board_knows_its_channels(board, first_two_mm, channels, count):
    geometry = read_geometry(read_geometry(board))
    np.testing.assert_allclose(1000 * geometry.positions[:2, :2], first_two_mm, atol=0.01)
    assert (geometry.channels, geometry.channel_count) == (channels, count)


XML = """<?xml version="1.1" encoding="utf-8"?><MicArray name="Küche">
  <!-- <pos x="9" y="9" z="9"/> -->
  <pos Name="Point 2" x=" 0.5 " y="-1.25" z="0"/>
  <pos Name="Point 1" z="0" y="0" x="2e0"></pos>
  <pos Name="A &amp; B" x='-0,125' y='3,5'/>
</MicArray>
"""
ODAS = """# Küche, with a "quote
version = "2." "1";
raw: { fS = 16000; nChannels = 0x6; interface: { path = "http://a/#b/*\\".raw"; on = TRUE } }
Mapping: /* map: (1, 2, 3);
*/ { map: (5, 2L, 3); }
general: // mics = ();
{
    samplerate: { mu = 16000; sigma2 = 1E-2; };
    mics = (
        { mu = ( +0.5, -1.25, +0.000 ); angle = ( 80.0, 100.0 ); },
        # { mu = ( 9, 9, 9 ); },
        { direction = (0, 0, 1), mu = [2., 0., 0.] },
        { mu : ( -.125, 35e-1, 0 ); }
    );
    target: ();
};
"""


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("text", "channel_map"), [(XML, (None, None)), (ODAS, ((4, 1, 2), 6))], ids=["xml", "odas"]
)
def test_other_tools_files_are_known_by_content(tmp_path, text, channel_map, encoding, line_end):
    (tmp_path / "mics.txt").write_text(text, encoding, newline=line_end)
    geometry = read_geometry(tmp_path / "mics.txt")
    np.testing.assert_allclose(geometry.positions, POINTS)
    assert (geometry.channels, geometry.channel_count) == channel_map


def test_a_table_may_quote_another_format_in_a_comment(tmp_path):
    (tmp_path / "mics.cfg").write_text("# From general: { mics = ({ … }) }\nx,y\n0,1\n2,1\n")
    assert read_positions(tmp_path / "mics.cfg").tolist() == [[0, 1, 0], [2, 1, 0]]


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (XML, "</MicArray>", "", "is not valid XML"),
        (XML, '"2e0"', '"2 m"', "line 4: x must be a plain number"),
        (XML, 'y="-1.25"', "", "line 3: a <pos> needs the attributes x and y"),
        (XML, "pos", "mic", "needs a <pos"),
        (XML, "?>", '?><!DOCTYPE a [<!ENTITY b "1">]>', "has a DTD"),
        (XML, "?>", '?><!DOCTYPE a SYSTEM "other.dtd">', "has a DTD"),
        (ODAS, "(5, 2L, 3)", "(0, 1, 2)", "counted from 1"),
        (ODAS, "(5, 2L, 3)", "(1, 2)", "3 in general.mics, and 2 in mapping.map"),
        (ODAS, "(5, 2L, 3)", "(1, 2, 2)", "a channel twice"),
        (ODAS, "{ map:", "{ maps:", "mapping.map must list"),
        (ODAS, "0x6", "4", "raw.nChannels"),
        (ODAS, "+0.5,", "0,5,", "entry 1 of general.mics needs mu"),
        (ODAS, "+0.5,", "0.5", r"line 10: expected a comma or \), and found '-1.25'"),
        (ODAS, "target: ();\n};", "", "found the end of the file"),
        (ODAS, "target", "mics", "line 15: mics appears twice"),
        (ODAS, "    mics", "    microphones", "needs general.mics"),
        (ODAS, "version", '@include "other.cfg"\nversion', "line 2: @include is not followed"),
        (ODAS, "target: ", "target: " + "(" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:12],
)
def test_a_wrong_file_of_another_tool_names_its_cause(tmp_path, text, old, new, cause):
    (tmp_path / "mics").write_text(text.replace(old, new), "utf-8")
    with pytest.raises(TdenetError, match=cause) as raised:
        read_geometry(tmp_path / "mics")
    assert raised.value.path == str(tmp_path / "mics")
