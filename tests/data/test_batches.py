import numpy as np
import pytest
import torch

from tdenet.data.augment import Augmenter, AugmentSettings, margin
from tdenet.data.batches import Batches, BatchSettings
from tdenet.data.corpora import open_corpora
from tdenet.data.scenes import cut_moments
from tdenet.ops import gcc, peak_delay
from tests.signals import delayed_pair, write

DRY = {"count": 8, "rt60": (0.01, 0.02)}
CLEAN = {"noise": 0, "mixture": 0}


def batches(folder, **settings):
    return Batches(BatchSettings.parse(settings), open_corpora(folder, held_out=0.1)[0], seed=0)


def measured(clips):
    return peak_delay(*gcc(clips, 16_000, 3e-3))


def test_placed_clips_have_the_delay_that_the_batch_states(voices):
    batch = batches(voices, rooms=DRY, augment=CLEAN)[0]
    assert batch.clips.shape == (8, 8, 2, 1152)
    assert set(batch.signs.unique().tolist()) == {-1, 1}
    assert (measured(batch.clips) - batch.clip_delays()).abs().median() < 5e-6


def test_stereo_keeps_its_delay_and_has_no_label(tmp_path):
    write(tmp_path / "a.wav", delayed_pair(4e-4, 44_100, 3), 44_100)
    batch = batches(tmp_path, augment=CLEAN)[0]
    assert batch.delays.isnan().all()
    assert (measured(batch.clips) * batch.signs - batch.shifts - 4e-4).abs().max() < 2e-5


def test_a_batch_depends_only_on_its_number(voices):
    one, other = (batches(voices, rooms=DRY, lab_signals=0.2, codecs=0.5) for _ in range(2))
    assert not torch.equal(one[0].clips, one[5].clips)
    torch.testing.assert_close(one[5], other[5])


def augment(spacing=0.2, **settings):
    clips = torch.randn(16, 2, 2, 8192 + 2 * margin())
    return Augmenter(AugmentSettings.parse(settings), clips, 0)(torch.full((16,), spacing))


@pytest.mark.parametrize(
    ("settings", "level"),
    [
        ({"snr_db": (20, 20), "mixture": 0}, 0.1),
        ({"noise": 0, "mixture": 1, "mixture_level": (0.4, 0.4)}, 0.4),
    ],
)
def test_noise_and_second_sources_have_their_stated_level(settings, level):
    result = augment(**settings)
    assert float((result.clips - result.clean).std() / result.clean.std()) == pytest.approx(
        level, rel=0.03
    )


def test_diffuse_noise_is_coherent_in_the_bass_only():
    result = augment(diffuse=1, mixture=0, shift=0, gain=(1, 1))
    first, second = torch.fft.rfft(result.clips - result.clean).unbind(-2)
    similarity = torch.sgn(first * second.conj()).real.mean((0, 1))
    assert similarity[10:50].mean() > 0.6
    assert abs(similarity[2000:].mean()) < 0.05


def test_moments_are_cut_where_the_source_sounds():
    samples = np.zeros((4, 2, 20_000), np.float32)
    samples[..., 8000:14_000] = 1
    assert cut_moments(samples, 3, 1000, np.random.default_rng(0)).mean((2, 3)).min() > 0


@pytest.mark.parametrize("rate", [8_000, 44_100])
def test_rooms_and_shifts_are_at_the_rate_of_the_corpus(voices, rate):
    settings = {"rooms": DRY | {"heads": 0.3}, "augment": CLEAN, "codecs": 0.1}
    corpora, _ = open_corpora(voices, held_out=0.1, rate=rate)
    batch = Batches(BatchSettings.parse(settings), corpora, seed=0)[0]
    delays = peak_delay(*gcc(batch.clips, rate, 3e-3))
    assert (delays - batch.clip_delays()).abs().median() < 2e-5


def test_stereo_is_resampled_to_the_rate_of_the_corpus(tmp_path):
    write(tmp_path / "a.wav", delayed_pair(5e-4, seconds=3))
    corpora, _ = open_corpora(tmp_path, held_out=0.1, rate=32_000)
    settings = BatchSettings.parse({"augment": CLEAN | {"shift": 0}, "reverb": 0})
    batch = Batches(settings, corpora, seed=0)[0]
    assert (peak_delay(*gcc(batch.clips, 32_000, 3e-3)) * batch.signs - 5e-4).abs().max() < 1e-5


def test_every_pair_of_an_arrays_live_channels_is_drawn(tmp_path):
    sound, lags = np.random.default_rng(0).normal(0, 0.1, 48_000), (0, 1, 4, 10)
    channels = [np.roll(sound, lag) for lag in lags]
    write(tmp_path / "array.wav", np.stack([*channels, channels[0], 0 * sound]))
    supply = batches(tmp_path, augment=CLEAN | {"shift": 0}, reverb=0, moments=1)
    found = {round(16_000 * float(delay)) for n in (0, 1) for delay in measured(supply[n].clips)}
    assert found == {a - b for a in lags for b in lags if a != b}


@pytest.mark.parametrize("level", [0.003, 0.1])
def test_a_network_that_hears_level_gets_that_of_the_files(tmp_path, level):
    write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, level, (2, 48_000)))
    corpora, _ = open_corpora(tmp_path, held_out=0.1, keep_level=True)
    settings = BatchSettings.parse({"augment": CLEAN | {"gain": (1, 1)}, "reverb": 0})
    assert float(Batches(settings, corpora, 0)[0].clips.std()) == pytest.approx(level, rel=0.03)
    loud = settings.model_copy(update={"augment": AugmentSettings(gain=(999, 999))})
    assert Batches(loud, corpora, 0)[0].clips.abs().max() == 1


def test_stereo_is_always_shifted_and_its_share_in_rooms_is_not(tmp_path):
    write(tmp_path / "a.wav", delayed_pair(4e-4, seconds=3))
    augment = CLEAN | {"shift": 0, "stereo_shift": 1}
    batch = batches(tmp_path, rooms=DRY, stereo_as_mono=0.5, moments=2, augment=augment)[0]
    in_room = batch.delays.isfinite()
    assert 0.25 < in_room.float().mean() < 0.75
    assert batch.shifts[~in_room].all() and not batch.shifts[in_room].any()
    assert (measured(batch.clips) - batch.clip_delays())[in_room].abs().median() < 5e-6


def test_a_dry_clean_view_has_no_reverberation_and_no_gain(tmp_path):
    write(tmp_path / "a.wav", delayed_pair(0.0, seconds=3, snr_db=80))
    batch = batches(tmp_path, reverb=1, dry_clean_view=True, augment=CLEAN | {"shift": 0})[0]
    torch.testing.assert_close(*batch.clean.unbind(-2), atol=0.01, rtol=0)
    likeness = torch.cosine_similarity(batch.clips, batch.clean, dim=-1)
    assert 0.4 < likeness.median() < 0.95


def test_directional_noise_has_its_level_and_one_delay_that_the_pair_allows():
    settings = {"noise": 0, "mixture": 0, "shift": 0, "gain": (1, 1)}
    result = augment(directional=1, directional_db=(-10, -10), **settings)
    noise = result.clips - result.clean
    assert float(noise.std() / result.clean.std()) == pytest.approx(10**-0.5, rel=0.05)
    lags, curves = gcc(noise, 16_000, 3e-3)
    delays = peak_delay(lags, curves).abs()
    assert curves.amax(-1).min() > 0.9
    assert 0.45e-3 < delays.max() < 0.2 / 343 + 5e-6
    assert 0.25 < (delays < 5e-6).float().mean() < 0.75


def test_an_overload_flattens_the_peaks_and_leaves_the_rest():
    result = augment(noise=0, mixture=0, clipping=1)
    limit = result.clips.abs().amax((-2, -1), keepdim=True)
    torch.testing.assert_close(result.clips, result.clean.clamp(-limit, limit))
    assert (limit[..., 0, 0] < 0.6 * result.clean.abs().amax((-2, -1))).sum() > 8


def test_claps_are_short_and_have_the_delay_that_the_batch_states(voices):
    batch = batches(voices, rooms=DRY, augment=CLEAN, claps=1, moments=2)[0]
    assert (measured(batch.clips) - batch.clip_delays()).abs().median() < 5e-6
    power = batch.scenes.square().flatten(1).sort(descending=True).values
    assert (power[:, : power.shape[1] // 20].sum(1) / power.sum(1)).median() > 0.95
