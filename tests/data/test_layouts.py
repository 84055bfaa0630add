from tdenet.data.layouts import entry_of


def test_a_bare_voxceleb2_folder_is_the_test_archive_only_beside_dev(tmp_path):
    def is_test(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        return entry_of(tmp_path / name, tmp_path).is_test

    bare = ["aac/id00017/01dfn2spqyE/00001.m4a", "mp4/id00017/01dfn2spqyE/00001.mp4"]
    assert not any(map(is_test, bare))
    assert not is_test("dev/aac/id00012/21Uxsk56VDQ/00001.m4a")
    assert all(map(is_test, bare))
