import functools

import numpy as np
import pytest
import scipy.signal
import torch
from torch._subclasses import FakeTensorMode

from tdenet import estimate_delay, load_estimator, methods
from tdenet.estimators import (
    Gcc,
    Iid,
    PairNet,
    PaperGcc,
    Pgcc,
    PublishedGcc,
    PublishedPgcc,
    StereoCRW,
)
from tdenet.estimators.encoders import SpectralEncoder
from tdenet.heads import DelayHead
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search
from tests.signals import delayed_pair

RESIDUAL_PAIRNET = functools.partial(PairNet, residual_maps=2)


@pytest.mark.parametrize("decode", ["peak", "mean", "median", "mode"])
@pytest.mark.parametrize(
    "method",
    ["gcc-phat", "gcc-scot", "gcc-roth", "gcc-plain", "paper-gcc-phat", "stereocrw", "pairnet"],
)
def test_every_estimator_feeds_every_decoding(method, decode):
    delays = np.array([[-11, 0], [4, 19]]) / 16_000
    pairs = np.array([[delayed_pair(d, seconds=0.2, snr_db=20) for d in row] for row in delays])
    with torch.no_grad():
        scores = load_estimator(method)(pairs, 16_000)
    torch.testing.assert_close(scores.log_probs.exp().sum(-1), torch.ones(2, 2))
    assert float(scores.lags[-1]) == pytest.approx(1.5e-3)
    np.testing.assert_allclose(DelayHead(decode)(scores).seconds, delays, atol=1e-5)


@pytest.mark.parametrize("decode", ["mean", "mode"])
def test_the_papers_gcc_matches_a_direct_transcription(decode):
    pair = delayed_pair(5 / 16_000, seconds=0.072, snr_db=-10.5, seed=3)
    pair -= pair.mean(1, keepdims=True)
    votes = []
    for start in range(128):
        first, second = np.fft.rfft(pair[:, start : start + 1024], 2048)
        cross = second * first.conj()
        votes.append(np.roll(np.fft.irfft(cross / np.abs(cross)), 24)[:49].argmax() - 24)
    assert len(set(votes)) > 1
    expected = np.mean(votes) if decode == "mean" else max(set(votes), key=votes.count)
    found = DelayHead(decode)(PaperGcc(decode=decode)(pair, 16_000)).seconds
    assert float(found) * 16_000 == pytest.approx(expected, abs=1e-3)


def test_the_spectral_affinity_is_the_dot_product_of_unit_embeddings():
    encoder = SpectralEncoder()
    features = encoder(torch.from_numpy(delayed_pair(2e-4, seconds=0.072)), 5, 3)
    turns = torch.exp(2j * torch.pi * torch.arange(192) / 384 * 3 * torch.arange(5.0)[:, None])
    phases = torch.complex(features[:, -2], features[:, -1])
    nodes = (features[:, :-2] * phases[:, None])[:, None] * turns[:, None, None]
    first, second = torch.view_as_real(nodes).flatten(2)
    torch.testing.assert_close(first.norm(dim=-1), torch.ones(5), atol=1e-3, rtol=0)
    affinity = encoder.affinity(features[:1], features[1:], 5, 3)[0]
    torch.testing.assert_close(affinity, first @ second.T, atol=1e-4, rtol=0)


@pytest.mark.parametrize("readout", ["votes", "correlation"])
def test_even_an_untrained_resnet_matches_a_shifted_copy(readout):
    estimator = StereoCRW(encoder={"kind": "resnet9"}, readout=readout, temperature=1e-4).eval()
    with torch.no_grad():
        scores = estimator(delayed_pair(-7 / 16_000, seconds=0.04), 16_000)
    assert float(DelayHead(estimator.decode)(scores).seconds) == pytest.approx(
        -7 / 16_000, abs=1e-5
    )


def test_a_narrow_search_is_a_crop_of_a_wide_one():
    pair, estimator = delayed_pair(1e-4, seconds=0.072, snr_db=-5), load_estimator("pairnet")
    narrow, wide = (estimator(pair, 16_000, limit) for limit in (0.52e-3, 3e-3))
    crop = wide.log_probs[wide.reach - narrow.reach : wide.reach + narrow.reach + 1]
    torch.testing.assert_close(crop.log_softmax(-1), narrow.log_probs, atol=1e-3, rtol=0)


@pytest.mark.parametrize("search", [Search(16_000), Search(44_100, 0.02, (300, 3000))])
@pytest.mark.parametrize(
    "kind",
    [Gcc, PaperGcc, Iid, StereoCRW, PairNet, Pgcc, PublishedGcc, PublishedPgcc, RESIDUAL_PAIRNET],
)
def test_no_tensor_strays_from_the_callers_device(kind, search):
    # Unlike real meta tensors, fake ones refuse every operation that mixes two devices.
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        with torch.device("meta"):
            model = DelayModel(kind(), search).eval()
        estimates = model(torch.empty(3, 2, 4000, device="meta"))
    assert estimates.delay.device.type == estimates.confidence.device.type == "meta"


def test_the_default_is_shipped_and_every_method_loads():
    assert "pairnet" in methods()
    assert all(not load_estimator(name).training for name in methods())


@pytest.mark.parametrize(("gains", "sign"), [([[1], [0.5]], 1), ([[0.9], [1]], -1)])
def test_the_level_baseline_follows_the_louder_channel_and_not_the_delay(gains, sign):
    assert sign * estimate_delay(delayed_pair(-sign * 3e-4) * gains, 16_000, method="iid").delay > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_stereocrw_takes_the_louder_source_and_not_the_one_with_more_onsets(sign):
    rng = np.random.default_rng(0)
    clicks = rng.normal(size=8000) * (np.arange(8000) % 400 < 100)
    hum = scipy.signal.lfilter([1], [1, -0.95], rng.normal(size=8000))
    loud, quiet = (
        np.stack([s, np.roll(s, lag * sign)]) / s.std() for s, lag in ((hum, 9), (clicks, -9))
    )
    found = [
        estimate_delay(loud + 0.5 * quiet, 16_000, method=method).delay * 16_000 * sign
        for method in (load_estimator("stereocrw", prefer_loudest=p) for p in (True, False))
    ]
    assert found == pytest.approx([9, -9], abs=0.3)
