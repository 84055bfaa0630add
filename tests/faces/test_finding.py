import numpy as np
import pytest
from PIL import Image

from tdenet import TdenetError
from tdenet.data.people import PeopleSettings, find_people
from tdenet.io import faces
from tdenet.io.faces import find_face
from tests.signals import delayed_pair, encode, write


def distance(first, second):
    return np.abs(first.astype(float) - second).mean()


def film(path, picture, sound=True):
    path.parent.mkdir(parents=True, exist_ok=True)
    return encode(
        path, delayed_pair(0) if sound else None, 16_000, "aac", video=np.asarray(picture)
    )


def test_a_photo_is_turned_upright_by_its_exif_tag(portrait, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    portrait.rotate(90, expand=True).save(tmp_path / "side.jpg", exif=exif, quality=98)
    assert distance(find_face(tmp_path / "side.jpg"), find_face(portrait)) < 20


@pytest.mark.parametrize("mode", ["RGBA", "CMYK", "I;16"])
def test_a_photo_in_another_colour_mode_gives_the_same_face(portrait, tmp_path, mode):
    grey = portrait.convert("L")
    deep = Image.fromarray(np.asarray(grey).astype(np.uint16) * 257)
    (deep if mode == "I;16" else grey.convert(mode)).save(tmp_path / "face.tif")
    assert distance(find_face(tmp_path / "face.tif"), find_face(grey)) < 1


def test_of_several_faces_the_largest_is_taken_with_a_note(portrait, caplog):
    group = Image.new("RGB", (400, 240))
    group.paste(portrait.convert("L").resize((119, 140)), (10, 50))
    group.paste(portrait, (200, 20))
    crop = find_face(group)
    assert np.ptp(crop, axis=0).mean() > 20  # The one in colour.
    assert "holds 2 faces; using the largest" in caplog.text


def test_a_face_is_found_in_its_own_tight_crop(portrait):
    crop = find_face(portrait)
    assert distance(find_face(Image.fromarray(crop.transpose(1, 2, 0))), crop) < 30


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        ((100, 60, 207, 204), (57, 36, 249, 228)),
        ((0, 150, 107, 294), (0, 108, 192, 300)),
        ((50, 10, 250, 290), (0, 0, 300, 300)),
    ],
)
def test_the_wide_crop_is_a_square_with_a_margin_inside_the_photo(
    portrait, monkeypatch, box, expected
):
    photo = portrait.resize((400, 300))
    monkeypatch.setattr(faces, "_detect", lambda _: [box])
    assert distance(find_face(photo, "wide"), faces.as_crop(photo.crop(expected))) == 0
    assert distance(find_face(photo), faces.as_crop(photo.crop(box))) == 0


def test_a_photo_without_a_face_is_an_error(tmp_path):
    Image.radial_gradient("L").save(tmp_path / "none.png")
    with pytest.raises(TdenetError, match=r"none.png: no face"):
        find_face(tmp_path / "none.png")
    with pytest.raises(TdenetError, match=r"gone.png: no such file"):
        find_face(tmp_path / "gone.png")


def test_voxceleb2_takes_sound_from_aac_and_cached_faces_from_mp4(portrait, tmp_path, monkeypatch):
    for person in ("id00012", "id00015"):
        film(tmp_path / "dev" / "mp4" / person / "video" / "00001.mp4", portrait)
        (folder := tmp_path / "dev" / "aac" / person / "video").mkdir(parents=True)
        encode(folder / "00001.m4a", delayed_pair(0), 16_000, "aac")
    voices, crops = find_people([tmp_path], PeopleSettings(faces=3))
    assert [voice.path(0).suffix for voice in voices if len(voice) == 1] == [".m4a", ".m4a"]
    assert [tuple(c.shape) for c in crops] == [(3, 3, 160, 160)] * 2

    monkeypatch.setattr(faces, "_detect", None)
    assert (find_people([tmp_path], PeopleSettings(faces=3))[1][0] == crops[0]).all()


def test_people_without_a_face_are_skipped_and_two_are_needed(portrait, tmp_path, caplog):
    film(tmp_path / "ann" / "clip.mp4", portrait)
    write(tmp_path / "bob" / "voice.wav", delayed_pair(0))
    with pytest.raises(TdenetError, match="needs two people with a voice and a face, and has 1"):
        find_people([tmp_path], PeopleSettings(faces=1))
    film(tmp_path / "cat" / "clip.mp4", portrait)
    assert len(find_people([tmp_path], PeopleSettings(faces=1))[0]) == 2
    assert "bob/voice.wav" in caplog.text
