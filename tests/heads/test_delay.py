import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tdenet import DelayScores, TdenetError
from tdenet.heads import DelayHead, Tracker

STEP = 1e-5
LAGS = torch.arange(-150, 151) * STEP


def gaussian(centre, deviation):
    return DelayScores.from_logits(-0.5 * ((LAGS - centre) / deviation) ** 2, STEP)


@given(centre=st.floats(-5e-4, 5e-4), deviation=st.sampled_from([2e-6, 5e-6, 1e-5, 1e-4]))
@pytest.mark.parametrize("decode", ["peak", "mean", "median"])
def test_a_gaussian_decodes_to_its_centre_even_when_sharper_than_the_grid(
    decode, centre, deviation
):
    answer = DelayHead(decode)(gaussian(centre, deviation))
    assert float(answer.seconds) == pytest.approx(centre, abs=0.05 * STEP)
    assert float(answer.mass) == pytest.approx(2 * stats.norm.cdf(1e-4 / deviation) - 1, abs=0.002)


def test_the_decodings_differ_as_their_definitions_say():
    votes = torch.zeros(301)
    votes[[150 - 100, 150 + 20, 150 + 59, 150 + 60, 150 + 61]] = torch.tensor(
        [30.0, 25, 10, 25, 10]
    )
    scores = DelayScores.from_counts(votes, STEP)
    found = [float(DelayHead(d)(scores).seconds) / STEP for d in ("peak", "mean", "median", "mode")]
    assert found == pytest.approx([-100, 2, 20.3, 60], abs=0.01)


def test_an_unknown_decoding_is_refused():
    with pytest.raises(TdenetError, match="did you mean 'median'"):
        DelayHead("medain")


def test_the_tracker_ignores_a_stray_frame_holds_through_a_pause_and_follows_a_jump():
    tracker = Tracker(hop=0.1)
    assert tracker.update(gaussian(0, 1), 0.05) is None
    for _ in range(5):
        delay, sure = tracker.update(gaussian(4e-4, 3e-5), 0.9)
    assert tracker.update(gaussian(-8e-4, 3e-5), 0.6)[0] == pytest.approx(4e-4, abs=3e-5)
    for _ in range(30):
        held, faded = tracker.update(gaussian(-1e-3, 5e-4), 0.1)
    assert held == pytest.approx(delay, abs=3e-5)
    assert faded < 0.5 < sure
    for _ in range(3):
        delay, _ = tracker.update(gaussian(-6e-4, 3e-5), 0.9)
    assert delay == pytest.approx(-6e-4, abs=2e-5)
