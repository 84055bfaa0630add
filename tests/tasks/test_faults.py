"""The faults that users of similar tools report, for every kind of shipped estimator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdenet import AudioError, TdenetError, estimate_delay, load_estimator
from tests.signals import delayed_pair

METHODS = ["gcc-phat", "stereocrw", "pairnet"]


@pytest.fixture(scope="module", params=METHODS)
def run(request):
    estimator = load_estimator(request.param)
    return lambda pair, rate=16_000, **options: estimate_delay(
        pair, rate, method=estimator, **options
    )


@given(
    delay=st.floats(-1.48e-3, 1.48e-3), rate=st.sampled_from([8000, 16_000, 22_050, 44_100, 48_000])
)
def test_a_clean_delay_is_within_a_twentieth_of_a_sample(run, delay, rate):
    result = run(delayed_pair(delay, rate), rate)
    assert result.delay == pytest.approx(delay, abs=0.05 / rate)
    assert result.confidence > 0.85
    assert not result.warnings or abs(delay) < 1e-8


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_peak_on_the_limit_is_flagged(run, sign):
    result = run(delayed_pair(sign * 1.51e-3))
    assert result.delay == pytest.approx(sign * 1.5e-3, abs=1e-5)
    assert result.at_limit
    assert "search limit" in result.warnings[0]


def test_a_peak_past_the_limit_is_pointed_out(run):
    result = run(delayed_pair(4e-3))
    assert result.confidence < 0.5
    assert any("stronger peak lies at 4.0 ms" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("delay", "limit"),
    [(2e-5, 6e-5), (-2.9e-3, 3e-3), (4.4e-3, 5e-3), (-0.0331, 0.05), (0.41, 0.5)],
)
def test_any_search_range_works(run, delay, limit):
    result = run(delayed_pair(delay, seconds=2, snr_db=10), max_delay=limit)
    assert result.delay == pytest.approx(delay, abs=5e-6)
    assert result.confidence > 0.8


@pytest.mark.parametrize(
    ("rate", "band"), [(16_000, (300, 3400)), (48_000, (300, 3400)), (48_000, (0, 4000))]
)
@pytest.mark.parametrize("seconds", [0.072, 1])
def test_empty_bands_give_no_false_peak(run, rate, band, seconds):
    result = run(delayed_pair(-6.2e-4, rate, seconds, band=band), rate)
    assert result.delay == pytest.approx(-6.2e-4, abs=1e-5)


def test_a_pass_band_picks_its_source(run):
    pair = delayed_pair(5e-4, band=(200, 2000)) + 3 * delayed_pair(-3e-4, band=(2500, 8000), seed=1)
    assert run(pair).delay == pytest.approx(-3e-4, abs=1e-5)
    assert run(pair, band=(200, 2000)).delay == pytest.approx(5e-4, abs=2e-5)


@pytest.mark.parametrize("band", [None, (300, 3400)])
def test_inverted_polarity_gives_the_right_delay_and_a_warning(run, band):
    result = run(delayed_pair(3.3e-4, band=band, snr_db=20) * [[1], [-1]], window=0.1)
    assert [result.delay] + [f.delay for f in result.frames] == pytest.approx(
        [3.3e-4] * 6, abs=1e-5
    )
    assert "polarity" in result.warnings[0]


@pytest.mark.parametrize("frequency", [1000, 2437, 5000])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_pure_tone_has_low_confidence(run, frequency, noise):
    time = np.arange(16_000) / 16_000 - np.array([[0], [1.7e-4]])
    pair = np.sin(2 * np.pi * frequency * time) + np.random.default_rng(0).normal(
        0, noise, time.shape
    )
    assert run(pair).confidence < 0.5


@pytest.mark.parametrize("seconds", [0.072, 1, 20])
def test_unrelated_channels_have_low_confidence(run, seconds):
    assert run(np.random.default_rng(0).normal(size=(2, int(16_000 * seconds)))).confidence < 0.3


@pytest.mark.parametrize(
    "pair", [np.zeros((2, 8000)), np.full((2, 8000), 0.3), delayed_pair(0) * [[1], [0]]]
)
def test_silence_has_no_answer(run, pair):
    result = run(pair, window=0.25)
    assert (result.delay, result.confidence) == (None, 0)
    assert [frame.delay for frame in result.frames] == [None, None]


def test_identical_channels_give_zero_and_say_why(run):
    result = run(delayed_pair(0))
    assert result.delay == 0
    assert "identical" in result.warnings[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-25,
        lambda x: x * 1e25,
        lambda x: x * [[1], [0.01]] + 0.4,
        lambda x: (x * 30_000).astype(np.int16),
    ],
)
def test_level_and_offset_do_not_matter(run, change):
    pair = delayed_pair(2.5e-4, snr_db=0)
    assert run(change(pair)).delay == pytest.approx(run(pair).delay, abs=1e-7)


def test_swapping_the_channels_flips_the_sign(run):
    pair = delayed_pair(2.5e-4, seconds=0.072, snr_db=-5)
    assert run(pair, channels=(1, 0)).delay == pytest.approx(-run(pair).delay, abs=1e-7)


def test_sound_above_a_networks_range_is_pointed_out():
    pair = delayed_pair(2e-4, 48_000, band=(10_000, 20_000), snr_db=30)
    assert any("use gcc-phat" in warning for warning in estimate_delay(pair, 48_000).warnings)
    assert estimate_delay(pair, 48_000, method="gcc-phat").delay == pytest.approx(2e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("audio", "options", "cause"),
    [
        (np.ones((8000, 2)), {}, "transposed"),
        (np.ones(8000), {}, "mono"),
        (np.ones((2, 0)), {}, "empty"),
        (np.full((2, 800), np.inf), {}, "infinite"),
        (np.ones((2, 800)), {"channels": (0, 2)}, "channels 0 to 1"),
    ],
)
def test_bad_samples_are_refused(audio, options, cause):
    with pytest.raises(AudioError, match=cause):
        estimate_delay(audio, 16_000, method="gcc-phat", **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_delay": 0}, "largest delay"),
        ({"max_delay": 1e6}, "at most"),
        ({"max_delay": float("nan")}, "largest delay"),
        ({"window": -1}, "window must be"),
        ({"track": True}, "needs a window"),
        ({"channels": (1, 1)}, "two different"),
        ({"band": (9000, 12_000)}, "half of the rate"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(TdenetError, match=cause):
        estimate_delay(delayed_pair(0), 16_000, method="gcc-phat", **options)


def test_a_loud_hum_does_not_make_a_clear_source_ambiguous():
    hum = np.sin(2 * np.pi * 1000 * np.arange(8000) / 16_000)
    result = estimate_delay(0.3 * delayed_pair(4e-4) + hum, 16_000, method="gcc-phat")
    assert result.delay == pytest.approx(4e-4, abs=1e-5)
    assert result.confidence > 0.8


def test_a_clear_peak_inside_the_search_loses_its_confidence_to_a_stronger_one_outside():
    inside, outside = 0.6 * delayed_pair(5e-4, seconds=2), delayed_pair(4e-3, seconds=2, seed=1)
    result = estimate_delay(inside + outside, 16_000, method="gcc-phat")
    assert "stronger peak lies at 4.0 ms" in result.warnings[-1]
    assert (result.delay, result.confidence < 0.1) == (pytest.approx(5e-4, abs=2e-5), True)
