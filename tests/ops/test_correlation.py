import numpy as np
import pyroomacoustics
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tdenet.ops import gcc, peak_delay
from tdenet.ops.spectra import Spectrum, lag_curve, stft
from tests.signals import delayed_pair


@given(
    delay=st.floats(-1.45e-3, 1.45e-3),
    rate=st.sampled_from([8000, 16_000, 22_050, 44_100, 96_000]),
    weighting=st.sampled_from(["phat", "scot", "roth", "plain"]),
)
def test_a_fractional_delay_is_found_at_any_rate(delay, rate, weighting):
    lags, curve = gcc(delayed_pair(delay, rate), rate, 1.5e-3, weighting=weighting)
    assert float(peak_delay(lags, curve)) == pytest.approx(delay, abs=0.02 / rate)
    assert 0.8 < curve.max() <= 1 + 1e-5


def test_it_agrees_with_pyroomacoustics():
    pair = delayed_pair(7.3 / 16_000, snr_db=10)
    theirs = pyroomacoustics.experimental.tdoa(pair[1], pair[0], interp=32, fs=16_000)
    assert float(peak_delay(*gcc(pair, 16_000, 1.5e-3))) == pytest.approx(theirs, abs=0.05 / 16_000)


def test_plain_weighting_is_the_normalised_cross_correlation():
    pair = delayed_pair(3 / 16_000, seconds=4, band=(100, 2000), snr_db=5)
    direct = signal.correlate(pair[1], pair[0]) / np.prod(np.linalg.norm(pair, axis=1))
    centre = pair.shape[1] - 1
    _, curve = gcc(pair, 16_000, 1e-3, weighting="plain")
    np.testing.assert_allclose(curve[::4], direct[centre - 16 : centre + 17], atol=0.01)


def test_beta_moves_from_the_loud_source_to_the_wide_one():
    pair = delayed_pair(5e-4, band=(200, 900)) + 0.2 * delayed_pair(-5e-4, seed=1)
    found = [float(peak_delay(*gcc(pair, 16_000, 1.5e-3, beta=beta))) for beta in (0, 1)]
    assert found == pytest.approx([5e-4, -5e-4], abs=5e-5)


def test_roth_undoes_the_colour_of_the_source_and_keeps_that_of_the_path():
    source = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=64_000))
    pair = np.stack([source, signal.lfilter([0, 0, 1, 0, 0, 0, 0, 0.5], 1, source)])
    _, curve = gcc(pair, 16_000, 1e-3, weighting="roth")
    taps = curve[::4][16:24] / curve.max()
    np.testing.assert_allclose(taps, [0, 0, 1, 0, 0, 0, 0, 0.5], atol=0.03)


def test_scot_weights_by_coherence():
    pair = delayed_pair(0, seconds=4, snr_db=0)
    _, curve = gcc(pair, 16_000, 1e-3, weighting="scot")
    assert curve.max() == pytest.approx(np.sqrt(signal.coherence(*pair)[1]).mean(), abs=0.02)


def test_a_band_picks_its_source():
    pair = delayed_pair(5e-4, band=(0, 2000)) + delayed_pair(-3e-4, band=(2500, 8000), seed=1)
    assert float(peak_delay(*gcc(pair, 16_000, 1e-3, band=(100, 1900)))) == pytest.approx(
        5e-4, abs=3e-6
    )


def test_batches_match_single_pairs_and_gradients_are_right():
    pairs = torch.randn(3, 5, 2, 300, dtype=torch.float64)
    torch.testing.assert_close(gcc(pairs, 8000, 1e-3)[1][1, 2], gcc(pairs[1, 2], 8000, 1e-3)[1])
    pair = pairs[0, 0, :, :100].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: gcc(x, 2000, 2e-3)[1], pair)


def test_silence_gives_finite_values_and_gradients():
    pair = torch.zeros(2, 1000, requires_grad=True)
    curve = gcc(pair, 16_000, 1e-3)[1]
    curve.sum().backward()
    assert peak_delay(*gcc(pair, 16_000, 1e-3)).isnan()
    assert curve.isfinite().all() and pair.grad.isfinite().all()


@pytest.mark.parametrize("rows", [1, 32])
def test_the_lag_curve_is_its_defining_sum(rows):
    cross = torch.randn(rows, 64, dtype=torch.complex128)
    angle = torch.arange(64.0)[:, None] * torch.arange(-20, 21) * (2 * np.pi / 128 / 4)
    expected = (cross @ torch.exp(1j * angle.double())).real
    actual = lag_curve(Spectrum(cross.real, cross.imag), 20, 4)
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


def test_transforms_stay_in_float32_under_mixed_precision():
    pairs = torch.randn(16, 2, 1152)
    with torch.autocast("cpu", torch.bfloat16):
        assert stft(pairs, 256, 64).real.dtype == torch.float32
        mixed = gcc(pairs, 16_000, 1e-3)[1]
    torch.testing.assert_close(mixed, gcc(pairs, 16_000, 1e-3)[1])
