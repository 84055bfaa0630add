import itertools

import numpy as np
import pytest
import torch

from tdenet.evaluation.experiments.acoustics import room_responses
from tdenet.heads.arrivals import direct_arrivals

ARRIVALS = np.array([100, 180, 60, 240, 150])


def pair_curves(responses):
    pairs = itertools.combinations(responses, 2)
    curves = np.array([np.correlate(second, first, "full") for first, second in pairs])
    return torch.tensor(curves + np.random.default_rng(0).normal(0, 0.02, curves.shape)).float()


def test_the_direct_sound_wins_over_a_louder_reflection():
    responses = np.zeros((5, 600))
    responses[range(5), ARRIVALS] = 1
    responses[range(5), ARRIVALS + np.array([45, 70, 110, 30, 155])] = [0.5, 1.2, 0.6, 0.4, 1.25]
    found = direct_arrivals(pair_curves(responses), 5).numpy()
    assert found - found[0] == pytest.approx(ARRIVALS - ARRIVALS[0], abs=1)


def test_a_device_that_heard_nothing_has_no_arrival():
    responses = np.zeros((5, 600))
    responses[range(4), ARRIVALS[:4]] = 1
    assert direct_arrivals(pair_curves(responses), 5).isnan().tolist() == [0, 0, 0, 0, 1]


def test_an_event_is_dropped_if_too_few_of_its_arrivals_are_sure():
    responses = np.zeros((5, 600))
    responses[range(5), ARRIVALS] = 1
    responses[range(4), ARRIVALS[:4] - np.array([20, 35, 50, 90])] = 0.4
    assert direct_arrivals(pair_curves(responses), 5).isnan().all()


def band_limited_curves(responses, band):
    """The pairs' GCC-PHAT within `band`, of a source that lasts for ever."""
    frequencies = np.fft.rfftfreq(16_384, 1 / 16_000)
    phases = np.exp(1j * np.angle(np.fft.rfft(responses, 16_384)))
    phases *= (frequencies > band[0]) & (frequencies < band[1])
    curves = np.fft.irfft([b * a.conj() for a, b in itertools.combinations(phases, 2)])
    return torch.tensor(np.roll(curves, 1500, -1)[:, :3001]).float()


def test_in_a_room_no_reflection_is_taken_for_the_direct_sound():
    # Midway between floor and ceiling, reflections arrive together and top the direct sound.
    mics = np.array([[3, 2, 1], [6, 2.5, 1], [7, 5, 1], [3.5, 5.5, 1], [5, 4, 1]])
    places = np.random.default_rng(0).uniform([0.5, 0.5, 1.7], [9.5, 7.5, 2], (12, 3))
    errors = []
    for place in places:
        responses = room_responses((10, 8, 3), 0.4, place, mics, max_order=8)
        found = direct_arrivals(band_limited_curves(responses, (100, 5000)), 5).numpy()
        error = found - np.linalg.norm(mics - place, axis=1) / 343 * 16_000
        errors.append(error - np.nanmedian(error))
    assert np.nanmax(np.abs(errors)) < 0.5
    assert np.isnan(errors).mean() < 0.1


@pytest.mark.parametrize("band", [(2000, 3000), (3000, 6000)])
def test_the_ringing_of_a_narrow_band_is_no_earlier_path(band):
    responses = np.zeros((5, 600))
    responses[range(5), ARRIVALS] = 1
    found = direct_arrivals(band_limited_curves(responses, band), 5).numpy()
    assert found - found[0] == pytest.approx(ARRIVALS - ARRIVALS[0], abs=0.1)
