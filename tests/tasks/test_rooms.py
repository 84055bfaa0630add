"""In a room, an answer is right, or else it is unsure or has a warning that names the cause."""

import numpy as np
import pytest
import soundfile
from scipy.signal import istft, stft

from tdenet import estimate_delay, estimate_direction, locate_source
from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tests.shoebox import in_room, talk, true_delay
from tests.signals import degrees_apart, delayed_pair, far_away, heard_at, write

RATE = 16_000
RING, TRIANGLE = read_positions("circle:6:0.0463"), read_positions("circle:3:0.12")
SOLID = 0.08 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
SPREAD = np.array([[-2, -2, -0.8], [2, -2, 1.2], [2, 2, -0.9], [-2, 2, 0.9], [0, -2, 0], [0, 2, 0]])
TALKER, GCC = far_away(70) * 1.6e-4, {"method": "gcc-phat"}


def with_noise(audio, snr_db=25):
    noise = np.random.default_rng(9).normal(size=audio.shape)
    return audio + noise * audio.std() * 10 ** (-snr_db / 20)


def speech_at(mics, source=TALKER, rt60=0.4):
    return with_noise(in_room(mics, source, voice(24_000, np.random.default_rng(0)), rt60))


@pytest.mark.parametrize("method", ["pairnet", "gcc-phat"])
def test_a_solid_array_finds_a_talker_above_it(method):
    audio = speech_at(SOLID, far_away(-130, 25) * 1.5e-4)
    result = estimate_direction(audio, RATE, mics=SOLID, method=method)
    [source] = result.sources
    assert (source.azimuth_deg, source.elevation_deg) == pytest.approx((-130, 25), abs=3)
    assert (source.confidence > 0.9, result.warnings) == (True, ())


def test_a_flat_array_is_unsure_of_the_height_that_reflections_add():
    audio = speech_at(RING, rt60=0.6)
    [free] = estimate_direction(audio, RATE, mics=RING, **GCC).sources
    [level] = estimate_direction(audio, RATE, mics=RING, elevation_deg=0, **GCC).sources
    assert (free.azimuth_deg, level.azimuth_deg) == pytest.approx((70, 70), abs=3)
    assert free.elevation_deg > 10
    assert free.confidence < 0.8 < 0.9 < level.confidence


def test_two_talkers():
    audio = in_room(RING, TALKER, talk(2)) + in_room(RING, -TALKER, talk(2, 1)[::-1])
    result = estimate_direction(audio, RATE, mics=RING, sources=2, elevation_deg=0, **GCC)
    assert sorted(s.azimuth_deg for s in result.sources) == pytest.approx([-110, 70], abs=3)
    assert not result.warnings


@pytest.mark.parametrize(
    ("order", "cure"), [([0, 1, 4, 3, 2, 5], "2 and 4 exchanged"), ([0, 3, 5, 1, 4, 2], "another")]
)
def test_channels_out_of_order_get_a_warning_with_an_order_that_fits(order, cure):
    audio = with_noise(in_room(RING, TALKER, talk(1.5)))[order]
    result = estimate_direction(audio, RATE, mics=RING, **GCC)
    assert ("geometry" in result.warnings[-1], cure in result.warnings[-1]) == (True, True)
    assert result.sources[0].confidence < 0.5
    channels = list(map(int, result.warnings[-1].split()[-1].split(",")))
    assert not estimate_direction(audio, RATE, mics=RING, channels=channels, **GCC).warnings[1:]


def test_a_geometry_that_is_a_little_small_gets_a_warning_and_the_right_azimuth():
    result = estimate_direction(speech_at(TRIANGLE), RATE, mics=TRIANGLE / 1.15, elevation_deg=0)
    assert degrees_apart(result.sources[0].azimuth_deg, 70) < 2
    assert "exceed the geometry; they would fit one at least 1.1" in result.warnings[0]


def test_a_geometry_that_is_twice_too_large_gets_a_warning():
    result = estimate_direction(in_room(SOLID, TALKER, talk(1)), RATE, mics=2 * SOLID, **GCC)
    assert "short of the geometry; they would fit one 0.50 times" in result.warnings[0]


def test_a_delay_just_longer_than_a_pair_allows_is_from_its_end():
    audio = delayed_pair(7.9e-4, 44_100, snr_db=0)
    assert estimate_direction(audio, 44_100, mics="pair:0.25").sources[0].azimuth_deg > 85


def test_a_tone_that_fits_one_direction_gets_it():
    tone, mics = np.sin(2 * np.pi * 500 * np.arange(RATE) / RATE), read_positions("circle:4:0.05")
    audio = with_noise(heard_at(mics, far_away(60, 30), seconds=1, sound=tone), 20)
    [source] = estimate_direction(audio, RATE, mics=mics).sources
    assert (source.azimuth_deg, source.elevation_deg) == pytest.approx((60, 30), abs=2)


def test_loud_rumble_does_not_make_a_source_a_tone():
    rumble = np.sin(2 * np.pi * 40 * np.arange(RATE) / RATE)
    audio = heard_at(RING, TALKER, seconds=1) + 5 * rumble
    [source] = estimate_direction(audio, RATE, mics=RING, elevation_deg=0, **GCC).sources
    assert (source.azimuth_deg, source.confidence) == (
        pytest.approx(70, abs=1),
        pytest.approx(1, 0.1),
    )


def test_a_talker_is_located():
    result = locate_source(speech_at(SPREAD), RATE, mics=SPREAD)
    assert (result.position, result.warnings) == (pytest.approx(TALKER, abs=0.05), ())


@pytest.mark.parametrize("seed", range(4))
def test_a_clap_that_sounds_different_in_each_direction_is_located_by_its_onset(seed):
    rng, claps = np.random.default_rng(seed), np.zeros((6, 3200))
    claps[:, 600:760] = rng.normal(size=(6, 160)) * np.exp(-np.arange(160) / 25)
    audio = np.array([in_room(SPREAD, TALKER, clap, 0.7)[n] for n, clap in enumerate(claps)])
    result = locate_source(with_noise(audio), RATE, mics=SPREAD)
    assert np.linalg.norm(result.position - TALKER) < 0.4
    assert not any("polarity" in warning for warning in result.warnings)


def test_a_faint_trough_among_reflections_is_no_polarity_fault():
    rng, clap = np.random.default_rng(0), np.random.default_rng(1).normal(size=3200)
    pair = rng.normal(size=(2, 3200)) + 0.39 * np.stack([clap, -np.roll(clap, 40)])
    warnings = estimate_delay(pair, RATE, max_delay=0.02, **GCC).warnings
    assert not any("polarity" in warning for warning in warnings)


def test_a_click_does_not_take_the_place_of_a_talker():
    click = np.zeros(24_000)
    click[4000] = 1
    audio = with_noise(speech_at(SPREAD), 10) + 0.4 * in_room(SPREAD, -TALKER, click)
    assert locate_source(audio, RATE, mics=SPREAD).position == pytest.approx(TALKER, abs=0.05)


def test_a_nearly_flat_array_has_an_uncertainty_that_covers_its_height():
    mics = np.array([[0, 0, 0.5], [0, 4.6, 0.5], [4.6, 4.6, 0.5], [4.6, 0, 0.5], [0, 2.3, 0.8]])
    for seed in range(4):
        rough = mics + np.random.default_rng(seed).normal(0, 0.015, mics.shape)
        result = locate_source(heard_at(rough, [2.1, 2, 2.2]), RATE, mics=mics)
        assert abs(result.position[2] - 2.2) < 2.5 * result.uncertainty[2]
        assert "height" in result.warnings[0]


def test_a_rough_survey_of_a_nearly_flat_array_is_not_explained_by_a_large_height():
    mics = np.array([[0, 0, 1], [5, 0, 1], [5, 4, 1.1], [0, 4, 1], [2.5, -0.5, 1.3]])
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rough, source = mics + rng.normal(0, 0.03, mics.shape), rng.uniform(1, [4, 3, 1.4])
        result = locate_source(heard_at(rough, source), RATE, mics=mics)
        errors.append(abs(result.position[2] - source[2]))
        assert errors[-1] < 3 * result.uncertainty[2]
    assert np.mean(errors) < 1


@pytest.mark.parametrize("method", ["pairnet", "gcc-phat"])
def test_a_reflection_inside_the_search_does_not_pass_for_a_delay_beyond_it(method):
    mics = np.array([[0, 1.0, 0], [-1.2, -2.2, 0.3]])
    result = estimate_delay(speech_at(mics, rt60=0.6), RATE, method=method)
    assert f"stronger peak lies at {1000 * true_delay(mics, TALKER):.1f} ms" in result.warnings[-1]
    assert ("--max-delay-ms" in result.warnings[-1], result.confidence < 0.3) == (True, True)


def test_the_repeated_peaks_of_a_note_are_no_rivals():
    time = np.arange(RATE) / RATE
    note = sum(np.sin(2 * np.pi * 250 * k * time + k * k) for k in range(1, 30))
    pair = delayed_pair(3e-4, seconds=0.4, source=note, snr_db=-5)
    assert not estimate_delay(pair, RATE, **GCC).warnings


def test_a_low_rate_codec_gets_a_warning_and_a_high_rate_none(tmp_path):
    pair = 0.05 * speech_at(read_positions("pair:0.2"))
    for name, level in (("low.ogg", 0.976), ("high.ogg", 0.8)):
        soundfile.write(tmp_path / name, pair.T, RATE, "OPUS", compression_level=level)
    assert "kb/s for each channel" in estimate_delay(tmp_path / "low.ogg", **GCC).warnings[-1]
    for path in (tmp_path / "high.ogg", write(tmp_path / "a.flac", 1e-3 * pair)):
        assert not estimate_delay(path, **GCC).warnings


def test_intensity_stereo_gets_a_warning_once_it_is_decoded_too():
    _, _, spectra = stft(speech_at(read_positions("pair:0.2")), nperseg=1024)
    treble = spectra[:, 128:]
    treble[:] = treble[0] * np.abs(treble[:, :64]).mean(1, keepdims=True) / np.abs(treble).mean()
    assert "in level alone" in estimate_delay(istft(spectra)[1], RATE, **GCC).warnings[-1]
