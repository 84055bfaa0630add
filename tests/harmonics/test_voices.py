"""The default method: voices along the tracker's tracks, and steady tones beside them."""

import functools

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve, resample_poly

from tdenet import estimate_direction, track_harmonics, track_sources
from tdenet.evaluation.experiments.acoustics import add_noise, room_responses
from tdenet.evaluation.experiments.harmonic_scenes import Truth
from tdenet.evaluation.experiments.harmonics import score_tracks, tracks_of_stretches
from tdenet.harmonics.pitch import pitch_contours
from tdenet.harmonics.tones import with_tones
from tdenet.harmonics.tracks import HarmonicFrame, HarmonicSource, HarmonicsResult
from tdenet.io.geometry import read_positions
from tests.signals import degrees_apart, far_away, heard_at

RATE, MICS, CENTRE = 16_000, read_positions("circle:5:0.15"), np.array([2.6, 2.2, 1.3])
LATENCY = 1.5 / 343 + 40 / RATE  # The way to the array, and the simulator's own delay.


def talk(pitch, seconds, seed):
    """Gliding syllables of 0.2 s in every 0.3 s, and their f0 as a function of time."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    knots = np.arange(0, seconds + 0.2, 0.1)
    f0 = pitch * 2 ** np.interp(time, knots, rng.uniform(-0.2, 0.2, len(knots)))
    f0 *= 1 + 0.01 * np.sin(2 * np.pi * 19 * time)  # A smooth glide would be a steady tone.
    phase = 2 * np.pi * np.cumsum(f0) / RATE
    gate = np.clip(8 * np.sin(np.pi * np.minimum((time + 0.13 * seed) % 0.3 / 0.2, 1)), 0, 1)
    sound = gate * sum(np.sin(k * phase + k * k) / k for k in range(1, 24))
    return 0.1 * sound, lambda when: np.interp(when, time, np.where(gate > 0.5, f0, np.nan))


@functools.cache
def responses(azimuth):
    return room_responses(
        (6, 5, 3), 0.5, CENTRE + 1.5e-4 * far_away(azimuth), CENTRE + MICS, RATE, 17
    )


def in_a_room(*sounds):
    """Each is samples and an azimuth."""
    heard = sum(fftconvolve(s[None], responses(a), axes=1)[:, : len(s)] for s, a in sounds)
    return add_noise(heard, 30, np.random.default_rng(0))


def truth(f0, azimuth):
    return Truth(lambda time: f0(time - LATENCY), lambda time: azimuth + 0 * time)


def tracks(result):
    return {source.track for frame in result.frames for source in frame.sources}


def run(audio, rate=RATE, mics=MICS, **options):
    return track_harmonics(audio, rate, mics=mics, elevation_deg=0, **options)


def test_two_voices_in_a_room_have_one_track_each_across_the_stretches():
    (low, low_f0), (high, high_f0) = talk(125, 7, 0), talk(215, 7, 1)
    audio, truths = in_a_room((low, 40), (high, -100)), [truth(low_f0, 40), truth(high_f0, -100)]
    result = run(audio)
    recall, f0_error, azimuth_error, false = score_tracks(result, truths).values()
    assert recall > 0.75
    assert false < 0.15
    assert max(f0_error, azimuth_error) < 2.5
    assert tracks_of_stretches(result, truths) == [1, 1]
    assert tracks(result) == {0, 1}
    assert max(len(frame.sources) for frame in run(audio[:, :RATE], sources=1).frames) == 1


def test_only_the_default_has_the_trackers_directions():
    audio = in_a_room((talk(125, 1.5, 0)[0], 40))
    [turn] = track_sources(audio, RATE, mics=MICS, elevation_deg=0).turns
    errors = {
        method: max(
            degrees_apart(source.azimuth_deg, turn.source.azimuth_deg)
            for frame in run(audio, method=method).frames
            for source in frame.sources
        )
        for method in ("vss", "vss-paper")
    }
    assert errors["vss"] < 3
    assert errors["vss-paper"] > 20


def held_note(f0):
    time = np.arange(3 * RATE) / RATE
    note = sum(np.sin(2 * np.pi * f0 * k * time + k * k) / k for k in range(1, 24))
    return in_a_room((note * (time > 0.5), 40))


@pytest.mark.parametrize("f0", [147, 330])  # Only the second outlasts dereverberation at all.
def test_a_held_note_keeps_its_track_after_the_tracker_has_let_go(f0):
    audio = held_note(f0)
    assert track_sources(audio, RATE, mics=MICS, elevation_deg=0).turns[-1].end < 2.5
    result = run(audio)
    assert (tracks(result), result.warnings) == ({0}, ())
    for frame in result.frames[40:-3]:
        [source] = frame.sources
        assert source.f0 == pytest.approx(f0, abs=2)
        assert source.azimuth_deg == pytest.approx(40, abs=5)


def test_a_note_whose_start_is_not_heard_has_a_warning():
    result = run(held_note(147)[:, 2 * RATE :])
    assert "tone at 147 Hz may be far off" in result.warnings[0]


def test_a_hum_and_a_voice_are_two_tracks():
    (voice, f0), time = talk(210, 2, 0), np.arange(2 * RATE) / RATE
    hum = sum(np.sin(2 * np.pi * 100 * k * time + k) for k in (1, 2, 3, 4))
    audio = heard_at(MICS, far_away(40), seconds=2, sound=voice)
    audio += heard_at(MICS, far_away(-100), seconds=2, sound=hum)
    result = run(add_noise(audio, 30, np.random.default_rng(0)))
    truths = [Truth(f0, lambda t: 40 + 0 * t), Truth(lambda t: 100 + 0 * t, lambda t: 0 * t - 100)]
    assert tracks_of_stretches(result, truths) == [1, 1]
    assert min(score_tracks(result, [one])["joint_recall"] for one in truths) > 0.7


@pytest.mark.parametrize(("rate", "level"), [(8000, 1), (44_100, 1e-4)])
def test_a_voice_has_its_amplitudes_at_any_rate_and_level(rate, level):
    mics, (voice, f0) = read_positions("circle:3:0.1"), talk(160, 1.2, 0)
    audio = heard_at(mics, far_away(40), seconds=1.2, sound=voice) * voice.std() / 0.1
    audio = resample_poly(add_noise(audio, 30, np.random.default_rng(0)), rate, RATE, axis=1)
    result = run(level * audio, rate, mics)
    assert score_tracks(result, [Truth(f0, lambda t: 40 + 0 * t)])["joint_recall"] > 0.85
    amplitudes = [source.harmonics[:3] for frame in result.frames for source in frame.sources]
    assert np.median(amplitudes, 0) / level == pytest.approx([0.1, 0.05, 0.033], rel=0.1)


def test_a_geometry_that_the_tracker_cannot_use_is_told():
    voice = talk(160, 1, 0)[0]
    audio = heard_at(MICS, far_away(40), seconds=1, sound=voice)
    assert run(audio).warnings == ()
    [warning] = run(audio, mics=0.6 * MICS).warnings
    assert "check the geometry" in warning

    wide = heard_at(5 * MICS, far_away(40), sound=voice)
    result = run(wide, mics=5 * MICS)
    assert "too wide" in result.warnings[0]
    assert tracks(result)
    assert result.frames == run(wide, mics=5 * MICS, method="vss-paper").frames


@pytest.mark.parametrize("f0", [76.0, 133.3, 470.0, 987.0])
def test_the_pitch_has_no_octave_error_where_the_second_harmonic_is_strongest(f0):
    time = torch.arange(2400) / 8000
    sound = sum(a * torch.sin(2 * torch.pi * k * f0 * time + k) for k, a in ((1, 0.4), (2, 1)))
    noise = torch.randn(2400, generator=torch.Generator().manual_seed(0))
    found = pitch_contours(torch.stack([sound, noise]), torch.ones(2, 13, dtype=bool), (75, 1000))
    assert found[0, 1:-1].tolist() == pytest.approx([f0] * 11, rel=0.005)
    assert found[1].isnan().all()


def test_the_faint_copy_of_a_voice_in_another_beam_is_no_voice():
    sound = torch.sin(2 * torch.pi * 200 * torch.arange(2400) / 8000)
    beams = torch.stack([sound, 0.3 * sound])
    found = pitch_contours(beams, torch.ones(2, 13, dtype=bool), (75, 1000))
    assert found.isfinite().sum(1).tolist() == [13, 0]


def test_the_scattered_harmonics_of_a_hum_are_one_source_and_resume_their_track():
    def heard(first_track):
        low = HarmonicSource(first_track, 100.0, 20.0, 0.0, (0.3, 0.2))
        echo = HarmonicSource(first_track + 1, 99.9, 150.0, 0.0, (0.2,))
        return [echo, low, HarmonicSource(first_track + 2, 300.3, -70.0, 0.0, (0.1,))]

    frames, [warning] = with_tones([[]] * 40, [heard(0)] * 15 + [[]] * 10 + [heard(3)] * 15)
    whole = [HarmonicSource(0, 100.0, 20.0, 0.0, (0.3, 0.2, 0.1))]
    assert frames == [whole] * 15 + [[]] * 10 + [whole] * 15
    assert "tone at 100 Hz may be far off" in warning


def test_a_stretch_counts_the_tracks_that_find_it():
    frames = [
        HarmonicFrame(0.1 * n, (HarmonicSource(n // 3, 200 + 50 * (n > 30), 0, 0, (1,)),))
        for n in range(40)
    ]
    is_voiced = np.isin(np.arange(40), [0, 1, 4, 18, 19, 35])
    voice = Truth(lambda _: np.where(is_voiced, 200, np.nan), lambda t: 0 * t)
    assert tracks_of_stretches(HarmonicsResult(tuple(frames)), [voice]) == [2, 1, 0]


@pytest.mark.parametrize("samples", [512, 1100, 2500])
def test_audio_too_short_for_the_tracker_still_has_its_tone(samples):
    note = sum(np.sin(2 * np.pi * 250 * k * np.arange(RATE) / RATE) for k in (1, 2, 3))
    result = run(heard_at(MICS, far_away(40), sound=note)[:, :samples])
    assert result.frames[len(result.frames) // 2].sources[0].f0 == pytest.approx(250, abs=3)


@pytest.mark.parametrize("f0", [196, 220, 262])
def test_the_few_harmonics_of_a_held_note_do_not_pass_for_an_inverted_channel(f0):
    assert not any(
        "polarity" in w for w in estimate_direction(held_note(f0), RATE, mics=MICS).warnings
    )
