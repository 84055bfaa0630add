import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tdenet.ops import fractional_delay, resample
from tdenet.ops.filters import band_pass, rate_ratio


def tone(frequency, rate, length, delay=0.0):
    return torch.from_numpy(
        np.sin(2 * np.pi * frequency * (np.arange(length) / rate - delay))
    ).float()


@given(rate=st.sampled_from([8000, 11_025, 16_001, 44_100, 44_101, 48_000, 192_000]))
def test_resampling_keeps_a_tone_and_its_timing(rate):
    result = resample(tone(1000, rate, rate // 4), rate, 16_000)
    expected = tone(1000, float(rate * rate_ratio(rate, 16_000)), len(result))
    assert len(result) == pytest.approx(4000, abs=5)
    torch.testing.assert_close(result[200:-200], expected[200:-200], atol=1e-3, rtol=0)


def test_resampling_does_not_alias():
    assert resample(tone(9500, 48_000, 9600), 48_000, 16_000)[100:-100].abs().max() < 1e-3


def test_a_band_pass_keeps_only_its_band():
    kept, cut = tone(2000, 16_000, 4000), tone(500, 16_000, 4000) + tone(5000, 16_000, 4000)
    result = band_pass(kept + cut, 16_000, (1000, 3000))
    torch.testing.assert_close(result[300:-300], kept[300:-300], atol=1e-3, rtol=0)


@given(samples=st.floats(-30, 30))
def test_a_fractional_delay_moves_a_pulse(samples):
    def pulse(centre):
        return torch.exp(-(((torch.arange(400) - centre) / 6) ** 2))

    torch.testing.assert_close(
        fractional_delay(pulse(200), samples), pulse(200 + samples), atol=1e-4, rtol=0
    )
