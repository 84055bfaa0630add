"""The shipped recipes on real stereo, and the paper's recipes on the published weights."""

import numpy as np
import pytest
import torch

from tdenet import convert_model, load_estimator, train
from tdenet.data.batches import Batches, BatchSettings
from tdenet.data.corpora import Corpora, open_corpora
from tdenet.data.manifest import index
from tdenet.data.mixtures import Mixtures
from tdenet.data.people import People
from tdenet.data.synthetic import voice
from tdenet.ops import gcc, peak_delay
from tdenet.training.losses import PaperWalk
from tdenet.training.recipe import load_recipe
from tests.estimators.checkpoints import audio_network, published_state, save_published
from tests.signals import write

LEVEL = 0.02


@pytest.fixture(scope="module")
def one_chair(tmp_path_factory):
    """Stereo of a talker who never moves: every delay is 5 samples."""
    root, rng = tmp_path_factory.mktemp("chair"), np.random.default_rng(0)
    for number in range(5):
        speech = voice(64_000, rng)
        write(root / f"{number}.wav", np.stack([speech, np.roll(speech, 5)]) * LEVEL / speech.std())
    return root


def first_batches(recipe, folder):
    overrides = ["data.rooms.count=12", "data.clip_lengths={1152: 1}", "data.reverb=0"]
    settings = load_recipe(recipe, overrides).data
    corpora, _ = open_corpora(folder, held_out=0.1, downmix=settings.downmix)
    return [Batches(settings, corpora, seed=0)[number] for number in range(4)]


@pytest.mark.parametrize("recipe", ["pairnet", "adapt"])
def test_a_network_that_sees_both_channels_cannot_learn_the_corpuss_one_delay(recipe, one_chair):
    stereo = [batch.clean[batch.delays.isnan()] for batch in first_batches(recipe, one_chair)]
    samples = 16_000 * peak_delay(*gcc(torch.cat(stereo), 16_000, 3e-3))
    assert ((samples.abs() - 5).abs() < 1).float().mean() < 0.25


def test_zeronce_gets_the_zero_delay_that_it_assumes(one_chair):
    clean = torch.cat([batch.clean for batch in first_batches("zeronce", one_chair)])
    assert peak_delay(*gcc(clean, 16_000, 3e-3)).abs().max() < 1e-5


def test_the_two_channels_alone_teach_stereocrw_music(one_chair, tiny, tmp_path):
    longer = ["trainer.max_steps=80", "trainer.validate_every=80", "trainer.validation_batches=20"]
    model = train("stereocrw-music", one_chair, tmp_path, overrides=[*tiny, *longer])
    facts = load_estimator(model).provenance
    assert facts["delay_mae_ms"]["model"] < 0.97 * facts["delay_mae_ms"]["start"]
    assert not facts["chosen_with_true_delays"]


def test_published_weights_fine_tune_at_the_level_of_the_files(
    one_chair, tiny, tmp_path, monkeypatch
):
    save_published(tmp_path / "theirs.pth.tar", published_state(net=audio_network()))
    imported = convert_model(tmp_path / "theirs.pth.tar", tmp_path / "imported.safetensors")
    levels, forward = [], PaperWalk.forward

    def noting_the_level(loss, estimator, batch):
        levels.append(float(estimator.level(batch.clean).std()))
        return forward(loss, estimator, batch)

    monkeypatch.setattr(PaperWalk, "forward", noting_the_level)
    # Scoring a clip takes the full network seconds, and is not what is tested here.
    monkeypatch.setattr(
        "tdenet.training.delay_check.DelayCheck.errors", lambda *_: torch.ones(1, 2, 1)
    )
    small = ["data.batch_size=2", "loss.nodes=3", "trainer.workers=0", "trainer.max_steps=1"]
    overrides = [*tiny, *small, "trainer.validate_every=1", f"init={imported}"]
    train("paper-stereocrw", one_chair, tmp_path / "run", overrides=overrides)

    assert np.median(levels) == pytest.approx(LEVEL, rel=0.5)
    before, after = (load_estimator(path) for path in (imported, tmp_path / "run" / "last.ckpt"))
    assert 0 < (after.encoder.fc.weight - before.encoder.fc.weight).abs().max() < 1e-3


def test_stereo_in_antiphase_is_not_mixed_down_to_silence(tmp_path):
    speech = voice(48_000, np.random.default_rng(0))
    write(tmp_path / "a.wav", np.stack([speech, -speech]))
    corpus = open_corpora(tmp_path, held_out=0.1, keep_level=True)[0].main.downmixed()
    [mono] = corpus.excerpt(48_000, np.random.default_rng(0))
    np.testing.assert_allclose(mono, speech, atol=1e-3)


def test_a_model_from_before_prefer_loudest_still_serves_as_init(one_chair, tiny, tmp_path):
    model = train("stereocrw", one_chair, tmp_path, overrides=[*tiny, "init=monoclr"])
    assert load_estimator(model).config() == load_estimator("monoclr").config()


def test_a_silent_second_voice_leaves_the_mixture_finite(one_chair, monkeypatch):
    files = index(one_chair)
    people = People([files, files], [torch.zeros(1, 3)] * 2)
    people.keep_level = True
    monkeypatch.setattr(People, "speech", lambda _, n, length, rng: n * voice(length, rng))
    batch = Mixtures(BatchSettings(), Corpora(people), seed=0)[0]
    assert batch.clips.isfinite().all() and batch.clips.any()


def test_stereo_with_delays_of_all_sizes_is_mostly_left_unshifted(tmp_path):
    for lag in range(16):
        speech = voice(40_000, np.random.default_rng(lag))
        write(tmp_path / f"{lag}.wav", np.stack([speech, np.roll(speech, lag)]))
    shifts = [batch.shifts[batch.delays.isnan()] for batch in first_batches("adapt", tmp_path)]
    assert torch.cat(shifts).bool().float().mean() < 0.25
