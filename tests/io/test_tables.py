import pytest

from tdenet import TdenetError
from tdenet.io.tables import csv_line, read_table


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "path,start_time\ncafé,3\n",
        "My clips\r\n\r\nPath; Start Time\r\n;\r\ncafé ;3\r\n",
        'start_time\tpath\r3\t"café"',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    [row] = read_table(tmp_path / "t.csv", [("path",), ("start_time",)])
    assert row == {"path": "café", "start_time": "3"}


def test_a_decimal_comma_that_splits_a_cell_is_an_error(tmp_path):
    (tmp_path / "t.csv").write_text("path,delay_ms\na.wav,0,25\n")
    with pytest.raises(TdenetError, match="line 2: has more cells"):
        read_table(tmp_path / "t.csv", [("path",)])


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    assert csv_line(["=cmd()", "-x.wav", "a,b", -0.5, None]) == "'=cmd(),'-x.wav,\"a,b\",-0.5,\n"
