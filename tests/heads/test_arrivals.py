import itertools

import numpy as np
import pytest
import torch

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
    responses[range(4), ARRIVALS[:4] - np.array([20, 35, 50, 90])] = 0.57
    assert direct_arrivals(pair_curves(responses), 5).isnan().all()
