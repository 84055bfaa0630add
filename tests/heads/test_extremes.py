import numpy as np
import pytest
import torch

from tdenet import load_estimator
from tdenet.data.synthetic import voice
from tdenet.evaluation.experiments.acoustics import simulate_free_field
from tdenet.heads import ExtremesHead

MICS = np.array([[0.0, 0, 0], [3, 0, 0]])
TALKERS = np.array([[-1.0, 0, 0], [4, 0, 0]])


def distance(sounds, sources, method="gcc-phat"):
    pair = torch.from_numpy(simulate_free_field(np.array(sounds), np.array(sources), MICS))
    frames = pair.unfold(-1, 8000, 4000).transpose(0, 1)
    return float(ExtremesHead()(load_estimator(method)(frames, 16_000, 0.035)).distance)


def voices(count):
    sounds = [voice(128_000, np.random.default_rng(seed)) for seed in range(count)]
    return [sound / sound.std() for sound in sounds]


def test_the_floors_reflection_is_no_source():
    images = TALKERS - [0, 0, 3]  # The far device hears them a metre later than the talkers.
    assert distance(2 * voices(2), [*TALKERS, *images]) == pytest.approx(3, rel=0.01)


def test_talkers_are_found_under_a_steady_noise_that_is_as_loud():
    hiss = 2.5 * np.random.default_rng(9).normal(size=128_000)  # From 2.5 m, against their 1 m.
    assert distance([*voices(2), hiss], [*TALKERS, [1.2, 2, 0]]) == pytest.approx(3, rel=0.02)


def test_landmarks_find_the_talkers_among_interferers():
    places = [[1.2, 3, 0], [2, -3.2, 0], [0.2, -3.5, 0], [2.8, 4, 0]]
    assert distance(voices(6), [*TALKERS, *places], "landmarks") == pytest.approx(3, rel=0.03)
