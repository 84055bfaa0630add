"""What users stored, and the names that they call, keep working. Never rewrite a sample here."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import tdenet
from tdenet import estimate_delay, load_estimator, train
from tdenet.fingerprint.query import Fingerprint
from tests.formats import interface
from tests.signals import delayed_pair, tune, write

SAMPLES = Path(__file__).parent
PAIR = delayed_pair(3e-4, seconds=0.1, snr_db=0)
ANSWERS = {
    "checkpoint-v1.ckpt": (-0.0345, 0.0648),
    "export-v1.onnx": (0.2928, 0.7665),
    "export-v1.pt2": (0.2983, 0.999),
    "pairnet-v1.safetensors": (-0.0345, 0.0127),
    "pairnet-residual-v1.safetensors": (0.0764, 0.1067),
    "stereocrw-v1.safetensors": (0.2981, 0.9983),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_model_gives_the_answer_that_it_always_gave(name):
    result = estimate_delay(PAIR, 16_000, method=SAMPLES / name)
    assert (1000 * result.delay, result.confidence) == pytest.approx(ANSWERS[name], abs=1e-3)


@pytest.mark.parametrize("name", ["tracknet-v1.safetensors", "tracker-export-v1.onnx"])
def test_a_stored_tracker_gives_the_activities_that_it_always_gave(name):
    pair = torch.from_numpy(delayed_pair(3e-4, seconds=0.192, snr_db=0))
    logits, _ = load_estimator(SAMPLES / name).step(pair[None], torch.tensor([6e-4]))
    stored = [-3.0830, -3.0834, -2.9082, -3.1518, -2.8899, -2.7352]
    assert logits[0, -1, :, ::20].flatten().tolist() == pytest.approx(stored, abs=1e-3)


def test_stored_meetings_are_scored():
    [score] = tdenet.evaluate_tracks(SAMPLES / "meetings-v1", ["tracknet"])
    assert (score.scene, score.figures["f1"] > 0.9) == ("one", True)


def test_a_stored_checkpoint_resumes(voices, tmp_path):
    (tmp_path / "last.ckpt").write_bytes((SAMPLES / "checkpoint-v1.ckpt").read_bytes())
    train(SAMPLES / "checkpoint-v1.yaml", voices, tmp_path, overrides=["trainer.max_steps=4"])
    before, after = (
        load_estimator(path).state_dict()
        for path in (SAMPLES / "checkpoint-v1.ckpt", tmp_path / "last.ckpt")
    )
    assert 0 < max(torch.dist(before[name], after[name], float("inf")) for name in before) < 0.02


def test_the_public_names_signatures_and_flags_are_those_that_are_pinned():
    pinned, found = set(interface.PINNED.read_text().splitlines()), interface.facts()
    assert not pinned - found, "this breaks programs that were written for a release"
    assert not found - pinned, "if this is meant to be public, pin it"


def test_a_stored_library_names_its_track_and_takes_another(tmp_path):
    library = tdenet.Library(shutil.copy(SAMPLES / "library-v1.db", tmp_path))
    library.add(write(tmp_path / "new.wav", tune(4, 2)))
    match = tdenet.identify(library, tune(4, 1)[16_000:], 16_000)
    assert (match.track.name, match.track.tags, match.track.info) == ("old.wav", {"a": "é"}, "live")
    assert match.offset == pytest.approx(1, abs=0.03)
    sent = Fingerprint.from_bytes((SAMPLES / "fingerprint-v1.bin").read_bytes())
    assert library.match(sent).offset == pytest.approx(2, abs=0.03)


def test_a_stored_spatial_file_moves_its_source_from_left_to_right():
    blocks = [block for block, _ in tdenet.stream_spatial(SAMPLES / "spatial-v1.mka")]
    assert (blocks[0].std(1) > 0.01).tolist() == [True, False]
    assert (blocks[8].std(1) > 0.01).tolist() == [False, True]


def test_stored_test_sets_and_a_report_are_read():
    [score] = tdenet.evaluate(SAMPLES / "set-v1", ["gcc-phat"], snrs_db=[40])
    stored = json.loads((SAMPLES / "report-v1.json").read_text())
    assert (score.within_share.value, stored["format_version"]) == (1, 1)
    assert stored["scores"][0].keys() - {"section"} <= score.to_dict().keys()
    assert tdenet.evaluate_speakers(SAMPLES / "speakers-v1", lengths=[4000])[-1].clips == 1
