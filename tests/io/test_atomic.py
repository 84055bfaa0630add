import errno

import pytest

from tdenet import TdenetError
from tdenet.io.atomic import atomic_path, check_output


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "disk full"), TdenetError)],
)
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, failure, raised):
    target = tmp_path / "out.txt"
    target.write_text("old")
    with pytest.raises(raised), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise failure
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_an_input_is_protected_under_another_name(tmp_path):
    (tmp_path / "in.wav").touch()
    (tmp_path / "link.png").symlink_to(tmp_path / "in.wav")
    with pytest.raises(TdenetError, match="would replace an input"):
        check_output(tmp_path / "link.png", [tmp_path / "in.wav"])
