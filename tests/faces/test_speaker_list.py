import shutil

import pytest

from tdenet import TdenetError
from tdenet.data.people import PeopleSettings, find_people
from tdenet.data.speaker_list import read_speakers


@pytest.mark.parametrize(
    "text",
    [
        '"path","speaker","start_time"\n"./a","id01","2"\n"./b","Zoé B","5"\n"./c","id01","0"\n',
        "My people\n\nPath;Speaker\r\na;id01\r\nb;Zoé B\r\n",
        "speaker\nid01\nZoé B\n",
        "\ufeff# Two people, for a trial\nid01 \r\n\r\nZoé B",
    ],
)
def test_a_table_and_a_plain_list_name_the_same_people(tmp_path, text):
    (tmp_path / "list").write_bytes(text.encode())
    assert read_speakers(tmp_path / "list") == ["id01", "Zoé B"]


@pytest.mark.parametrize(
    ("text", "cause"), [("path,id\na,id01\n", "columns: speaker"), ("\n", "names no speakers")]
)
def test_a_wrong_list_is_explained(tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(TdenetError, match=cause):
        read_speakers(tmp_path / "list")


def test_only_listed_people_are_used_and_missing_ones_are_named(people, tmp_path, caplog):
    root, names = shutil.copytree(people, tmp_path / "people"), tmp_path / "names.txt"
    shutil.copytree(root / "p0", root / "p2")
    settings = PeopleSettings(speakers=str(names))
    names.write_text("P2\np1\nghost\n")
    voices, _ = find_people([root], settings)
    assert sorted(voice.path(0).parent.name for voice in voices) == ["p1", "p2"]
    assert "1 of its 3 speakers" in caplog.text and "'ghost'" in caplog.text
    names.write_text("p1\nghost\n")
    with pytest.raises(TdenetError, match="the first is 'ghost'"):
        find_people([root], settings)
