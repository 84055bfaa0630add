"""The authors' GCC-PHAT and supervised baseline, against plain NumPy."""

import numpy as np
import pytest
import torch

from tdenet import estimate_delay, load_estimator
from tdenet.data.batches import Batches
from tdenet.data.corpora import open_corpora
from tdenet.estimators import Estimator, PublishedPgcc
from tdenet.heads import DelayHead
from tdenet.training.losses import Loss
from tdenet.training.recipe import load_recipe
from tests.signals import delayed_pair

NARROW = {"channels": (8, 8, 8, 8, 8), "hidden": 32, "dropout": 0}


def correlations(pair, hop, beta=1.0):
    """`(windows, 49)`, from the untapered windows of 1,024 samples that lie `hop` apart."""
    curves = []
    for start in range(0, pair.shape[1] - 1023, hop):
        first, second = np.fft.rfft(pair[:, start : start + 1024].astype(float), 2048)
        cross = second * first.conj()
        curves.append(np.roll(np.fft.irfft(cross / np.abs(cross) ** beta), 24)[:49])
    return np.array(curves)


@pytest.mark.parametrize(("length", "hop"), [(1151, 1), (7807, 53)])
def test_the_gcc_takes_the_absolute_peak_of_windows_spread_over_the_clip(length, hop):
    pair = delayed_pair(5 / 16_000, snr_db=-10.5, seed=3)[:, :length]
    pair[1, 300:3000] *= -1
    pair -= pair.mean(1, keepdims=True)
    curves = correlations(pair, hop)
    votes = np.abs(curves).argmax(1) - 24
    assert len(votes) == 128 and len(set(votes)) > 1
    assert (votes != curves.argmax(1) - 24).any()
    expected = {"": votes.mean(), "-mode": np.bincount(votes + 24).argmax() - 24}
    for suffix, delay in expected.items():
        estimator = load_estimator(f"published-gcc-phat{suffix}")
        found = DelayHead(estimator.decode)(estimator(pair, 16_000)).seconds
        assert float(found) * 16_000 == pytest.approx(delay, abs=0.01)


def test_the_gcc_votes_for_whole_samples_of_16_khz_at_any_rate():
    pair = delayed_pair(10 / 48_000, 48_000)
    result = estimate_delay(pair, 48_000, method="published-gcc-phat")
    assert result.delay == pytest.approx(9 / 48_000, abs=1e-6)


def test_the_network_sees_each_windows_picture_at_the_audios_own_level():
    estimator, seen = PublishedPgcc(**NARROW).eval(), []
    estimator.net.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][:, 0]))
    pair = 0.3 * delayed_pair(4 / 16_000, snr_db=10)[:, :7807]
    estimator(pair, 16_000)
    expected = np.stack([correlations(pair, 53, beta / 10) for beta in range(11)], axis=1)
    assert expected.shape == (128, 11, 49)
    np.testing.assert_allclose(torch.cat(seen), expected, atol=1e-4)


@pytest.mark.parametrize(("decode", "expected"), [("mean", 2.64), ("mode", 3.0)])
def test_the_networks_answer_is_the_mean_or_the_tightest_cluster_of_its_votes(decode, expected):
    estimator = PublishedPgcc(**NARROW, votes=8, decode=decode).eval()
    votes = torch.tensor(
        [2.98, 3.0, 3.02, -3.12, -3.04, -2.96, -2.88, 99]
    )  # The last counts as 24.
    estimator._regress = lambda _: votes[:, None] + 0.015
    scores = estimator(delayed_pair(0)[:, :1031], 16_000)
    found = DelayHead(estimator.decode)(scores).seconds
    assert float(found) * 16_000 == pytest.approx(expected + 0.01, abs=0.02)


def test_a_vote_past_the_search_is_still_pulled_back():
    estimator = PublishedPgcc(**NARROW)
    torch.nn.init.constant_(estimator.output.bias, 5)
    scores = estimator(torch.randn(2, 2, 1024), 16_000)
    (16_000 * scores.log_probs.exp() * scores.lags).sum().backward()
    assert float(estimator.output.bias.grad) == pytest.approx(2 * 12, rel=0.01)


def test_the_papers_recipe_learns_the_delay(voices):
    overrides = ["data={rooms: {count: 12, rt60: [0.06, 0.1]}, augment: {mixture: 0, shift: 1}}"]
    recipe = load_recipe("paper-pgcc", [*overrides, "data.batch_size=16"])
    estimator, loss = Estimator.build(recipe.model | NARROW), Loss.build(recipe.loss)
    assert isinstance(estimator, PublishedPgcc)
    corpora, _ = open_corpora(voices, held_out=0.1, keep_level=True)
    batches = Batches(recipe.data, corpora, seed=0)
    optimizer = torch.optim.AdamW(estimator.parameters(), lr=0.005)
    for number in range(120):
        optimizer.zero_grad()
        loss(estimator, batches[number]).backward()
        optimizer.step()
    unseen = [batches[number] for number in range(120, 124)]
    chance = sum((16_000 * batch.clip_delays()).var() for batch in unseen)
    with torch.no_grad():
        assert sum(loss(estimator.eval(), batch) for batch in unseen) < 0.5 * chance
