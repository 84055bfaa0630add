import json
import shutil

import numpy as np
import pytest

from tdenet import TdenetError, evaluate, load_estimator, simulate
from tdenet.estimators import PairNet
from tdenet.evaluation.datasets.clips import Condition, cut_clips
from tdenet.evaluation.datasets.tde_simulation import find_splits, read_split
from tdenet.evaluation.metrics import bootstrap_means, calibration_error, interval
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search
from tests.signals import write


@pytest.fixture(scope="module")
def simulated(voices, tmp_path_factory):
    return simulate(voices, tmp_path_factory.mktemp("sets") / "tde", rt60s=[0.1, 0.5], samples=24)


def test_the_set_has_the_published_layout_and_sign(simulated):
    lines = (simulated / "data-split/test_RT60_0.5.csv").read_text().splitlines()
    assert lines[0] == "path,start_time"
    assert lines[1].startswith("./data/TDE-Simulation/ProcessedData/RT60_0.5/sample-0000,")
    for path in simulated.glob("ProcessedData/*/*/meta.json"):
        meta = json.loads(path.read_text())
        left, right = (
            np.linalg.norm(np.subtract(meta["Source Loc"], meta[f"{side} mic Loc"]))
            for side in ("Left", "Right")
        )
        assert meta["itd"] == pytest.approx((right - left) / 343)
        assert meta["itd"] * meta["Angle"] < 0
        assert 0.5 <= meta["Distance"] <= 3


def test_gcc_recovers_the_stated_delays_in_a_dry_room(simulated):
    [score] = evaluate(simulated, ["gcc-phat"], rt60s=[0.1], snrs_db=[40])
    assert score.mae_ms.low <= score.mae_ms.value <= score.mae_ms.high < 0.01
    assert score.mae_ratio is None


def test_the_figures_are_those_of_each_clips_own_error(simulated):
    [score] = evaluate(simulated, ["gcc-phat"], rt60s=[0.5])
    model, errors_ms = DelayModel(load_estimator("gcc-phat"), Search(16_000)), []
    for clips in cut_clips(read_split(find_splits(simulated)[0.5]), Condition()):
        errors_ms += list(1000 * np.abs(model(clips.audio).delay.numpy() - clips.delays))
    errors_ms = np.array(errors_ms)
    found = score.mae_ms.value, score.rmse_ms.value, score.within_share.value
    expected = errors_ms.mean(), np.sqrt(np.mean(errors_ms**2)), np.mean(errors_ms <= 0.1)
    assert found == pytest.approx(expected)


def test_the_shipped_models_beat_the_papers_gcc_in_a_reverberant_room(simulated):
    methods = ["pairnet", PairNet().eval(), "stereocrw", "untrained", "paper-gcc-phat"]
    default, new_network, crw, new_encoder, baseline = evaluate(simulated, methods, rt60s=[0.5])
    assert baseline.mae_ratio == (1, 1, 1)
    assert default.mae_ratio.value == pytest.approx(default.mae_ms.value / baseline.mae_ms.value)
    assert default.mae_ratio.value < 0.7 and crw.mae_ratio.value < 0.9
    assert default.mae_ms.value < 0.7 * new_network.mae_ms.value
    assert crw.mae_ms.value < 0.9 * new_encoder.mae_ms.value
    assert default.mean_confidence == pytest.approx(default.within_share.value, abs=0.1)


@pytest.mark.parametrize(
    ("condition", "level"),
    [(Condition(snr_db=20), 0.1), (Condition(snr_db=200, distractor=0.5), 0.5)],
)
def test_clips_are_corrupted_at_the_stated_level(simulated, condition, level):
    recordings = read_split(find_splits(simulated)[0.1])
    clean, noisy = (
        next(cut_clips(recordings, c)).audio for c in (Condition(snr_db=200), condition)
    )
    np.testing.assert_allclose((noisy - clean).std((1, 2)) / clean.std((1, 2)), level, rtol=0.08)


def test_noise_follows_the_level_of_the_mixture(simulated):
    recordings = read_split(find_splits(simulated)[0.1])
    mixture, noisy = (
        next(cut_clips(recordings, Condition(snr_db=snr_db, distractor=2))).audio
        for snr_db in (200, 20)
    )
    np.testing.assert_allclose((noisy - mixture).std((1, 2)) / mixture.std((1, 2)), 0.1, rtol=0.08)


def test_only_the_published_set_gets_the_nodes_on_top_of_its_window(simulated, tmp_path):
    published = shutil.copytree(simulated, tmp_path / "published")
    for path in published.glob("ProcessedData/*/*/meta.json"):
        meta = json.loads(path.read_text())
        del meta["format_version"]
        path.write_text(json.dumps(meta))
    for root, expected in ((simulated, [7680, 2000]), (published, [7807, 2000])):
        scores = evaluate(root, ["iid"], rt60s=[0.1], lengths=[7680, 2000])
        assert [score.condition.length for score in scores] == expected


def test_a_measured_room_takes_its_truth_from_the_direct_sound(voices, tmp_path):
    for lag in (-9, 6):
        response = np.zeros((2, 900))
        response[0, 100], response[1, 100 + lag] = 0.8, 0.5
        response[:, 300] = 0.1
        write(tmp_path / "hall" / f"{lag}.wav", response)
    [score] = evaluate(tmp_path, ["gcc-phat"], speech=voices, snrs_db=[30])
    assert score.mae_ms.value < 0.005


def test_intervals_treat_the_clips_of_one_recording_as_one():
    values = np.random.default_rng(0).normal(size=400)
    mean, low, high = interval(
        bootstrap_means(np.repeat(values, 10), np.repeat(np.arange(400), 10))
    )
    assert mean == pytest.approx(values.mean())
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)


def test_opposite_gaps_in_calibration_do_not_cancel():
    assert calibration_error(np.array([0.9, 0.1]), np.array([1.0, 0.0])) == pytest.approx(0.9)


def test_mistakes_are_explained(simulated, voices, tmp_path):
    with pytest.raises(TdenetError, match="already exists"):
        simulate(voices, simulated)
    with pytest.raises(TdenetError, match="RT60 must be"):
        simulate(voices, tmp_path / "new", rt60s=[30])
    with pytest.raises(TdenetError, match=r"but not 0\.3"):
        evaluate(simulated, ["gcc-phat"], rt60s=[0.3])
    with pytest.raises(TdenetError, match="room for a clip"):
        evaluate(simulated, ["gcc-phat"], lengths=[160_000])
