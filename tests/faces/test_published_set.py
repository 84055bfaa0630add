"""The authors' two-speaker set is cut as they cut it, and our own is scored whole."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

from tdenet import evaluate_speakers, load_estimator
from tdenet.estimators import Separated, published_gcc
from tdenet.evaluation.datasets.two_speakers import read_mixtures, speaker_splits
from tdenet.io.audio import read_audio
from tests.signals import delayed_pair, write

FOLDER = "ProcessedData-TDE/Easy/Room-000/sample-1984"


def write_set(root, **meta):
    """One clip from frame 3. A face's pixels are 20 × its frame + its speaker, in a white rim."""
    audio = write(root / FOLDER / "audio.wav", delayed_pair(2 / 16_000, seconds=3.3))
    meta |= {"itd1": 2 / 16_000, "itd2": -4e-4, "frame_rate": 5}
    (root / FOLDER / "meta.json").write_text(json.dumps(meta))
    for speaker, frame in np.ndindex(2, 12):
        (pictures := root / FOLDER / f"speaker{speaker + 1}_faces").mkdir(exist_ok=True)
        pixels = np.pad(
            np.full((150, 150), 20 * frame + speaker, np.uint8), 20, constant_values=255
        )
        Image.fromarray(pixels).save(pictures / f"{frame:03d}.png")
    (splits := root / "data-split/voxceleb-tde/Easy").mkdir(parents=True)
    (splits / "test.csv").write_text(f"path,start_time\n./data/VoxCeleb2/{FOLDER},3\n")
    return read_audio(audio)[0]


def given_to_a_method(root, **options):
    """The clip and the faces that a method gets, and its score."""
    seen = []

    def separator(pairs, rate, crops):
        seen.extend([pairs[0].numpy(), crops])
        return pairs

    method = Separated(separator, load_estimator("gcc-phat"))
    return evaluate_speakers(root, [method], **options)[0], *seen


@pytest.mark.parametrize(("window", "length", "frame"), [(15_360, 15_871, 5), (40_800, 41_311, 9)])
def test_the_published_clip_is_left_as_it_is_and_has_its_middle_face(
    tmp_path, window, length, frame
):
    audio = write_set(tmp_path)
    score, clip, faces = given_to_a_method(tmp_path, lengths=[window])
    np.testing.assert_array_equal(clip, audio[:, 9800 : 9800 + length])
    assert faces[:, 0, 80, 80].tolist() == [20 * frame, 20 * frame + 1]
    assert (score.length, score.snr_db) == (length, 30)
    assert score.rmse_ms.value == pytest.approx(0.525 / 2**0.5, abs=0.01)


def test_the_noise_in_the_published_files_counts_towards_a_lower_snr(tmp_path):
    audio = write_set(tmp_path)[:, 9800:25_671]
    _, clip, _ = given_to_a_method(tmp_path, snrs_db=[27])  # Twice the power that they hold.
    assert (clip - audio).var() / audio.var() == pytest.approx(1e-3, rel=0.05)


def test_a_set_of_our_own_skips_nothing_and_gets_all_its_noise(tmp_path):
    audio = write_set(tmp_path, format_version=1)[:, 9600:24_960]
    _, clip, _ = given_to_a_method(tmp_path)
    assert (clip - audio).var() / audio.var() == pytest.approx(1e-3, rel=0.05)


def test_a_model_of_tight_crops_gets_the_published_faces_without_their_margin(tmp_path):
    write_set(tmp_path)
    [mixture] = read_mixtures(*speaker_splits(tmp_path))
    wide, tight = (mixture.faces(15_871, crop)[0] for crop in ("wide", "tight"))
    assert (int(wide.max()), int(tight.max())) == (255, 100)


def test_the_authors_gcc_gets_their_windows_for_two_speakers(tmp_path, monkeypatch):
    write_set(tmp_path)
    shapes, spread = [], published_gcc.spread_windows

    def spy(*arguments):
        shapes.append((windows := spread(*arguments)).shape[-2:])
        return windows

    monkeypatch.setattr(published_gcc, "spread_windows", spy)
    methods = ["published-gcc-phat-mode", load_estimator("published-gcc-phat", votes=2)]
    evaluate_speakers(tmp_path, methods)
    assert shapes == [torch.Size([512, 15_360]), torch.Size([2, 1024])]
