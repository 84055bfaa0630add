"""Tracks against the physics of the scene."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.signal import fftconvolve

import tdenet
from tdenet import TdenetError, track_sources
from tdenet.binaural import render_binaural
from tdenet.data import receivers
from tdenet.heads.activity_map import Detections
from tdenet.heads.source_tracker import SourceTracker
from tdenet.io.geometry import read_positions
from tests.signals import degrees_apart, far_away, heard_at
from tests.tracks.scenes import (
    RATE,
    RING,
    in_a_room,
    in_the_open,
    near,
    numbers,
    share_found,
    speech,
    walking,
)


def noise(*shape, seed=5):
    return np.random.default_rng(seed).normal(0, 0.05, shape).astype(np.float32)


def test_two_talkers_in_a_room_each_keep_a_track_through_a_long_pause():
    first, second = speech(8, (0, 2), (6, 8)), speech(8, (1, 7), seed=1)
    result = track_sources(in_a_room(RING, (first, 40), (second, -110)), RATE, mics=RING)
    before, after = near(result.frames, 40, 0.3, 2), near(result.frames, 40, 6.3, 8)
    assert min(map(share_found, (before, after, near(result.frames, -110, 1.3, 7)))) > 0.8
    assert len({*before, *after} - {None}) == 1
    assert share_found(near(result.frames, 40, 2.6, 5.9, within=30)) == 0
    assert len(numbers(result.frames)) == 2
    turns = [(turn.start, turn.end, turn.source.azimuth_deg) for turn in result.turns]
    assert np.array(turns)[:, :2] == approx(np.array([[0, 2], [1, 7], [6, 8]]), abs=0.55)
    assert np.array(turns)[:, 2] == approx([40, -110, 40], abs=4)


def test_a_walking_talker_keeps_its_track_as_it_crosses_another():
    audio = walking(RING, speech(6), -10, 130) + in_the_open(RING, (speech(6, seed=1), 60))
    result = track_sources(audio, RATE, mics=RING)
    first, last = result.frames[12], result.frames[-8]
    for frame in (first, last):
        assert len(frame.sources) == 2
    walker = min(first.sources, key=lambda source: source.azimuth_deg).track
    [arrived] = (source for source in last.sources if source.track == walker)
    assert arrived.azimuth_deg == approx(-10 + 140 * last.time / 6, abs=7)
    assert near([first], 60) == near([last], 60) != [None]


@pytest.mark.parametrize("method", ["tracknet", "gcc-phat"])
@pytest.mark.parametrize("kind", ["silence", "hiss", "shared hiss"])
def test_no_source_has_no_track(kind, method):
    audio = {"silence": 0, "hiss": 1, "shared hiss": 0.2}[kind] * noise(4, 2 * RATE)
    audio += (kind == "shared hiss") * noise(2 * RATE, seed=6)
    result = track_sources(audio, RATE, mics=RING, method=method)
    assert len(result.frames) == 31
    assert not numbers(result.frames)


def test_a_fan_is_background_unless_steady_sounds_are_asked_for():
    audio = in_a_room(RING, (speech(4, (1.5, 4)), 100)) + 0.5 * in_a_room(
        RING, (noise(4 * RATE), -30)
    )
    plain = track_sources(audio, RATE, mics=RING).frames
    steady = track_sources(audio, RATE, mics=RING, steady=True).frames
    assert share_found(near(plain, -30)) == 0
    assert share_found(near(steady, -30, 0.5)) > 0.9
    assert min(share_found(near(frames, 100, 2)) for frames in (plain, steady)) > 0.8


def test_a_fan_that_is_switched_on_becomes_background():
    fan = noise(7 * RATE) * (np.arange(7 * RATE) > RATE)
    frames = track_sources(in_a_room(RING, (fan, -30)), RATE, mics=RING).frames
    assert share_found(near(frames, -30, 5)) == 0


@pytest.mark.parametrize("method", ["tracknet", "gcc-phat", "pairnet"])
def test_any_estimator_gives_a_pair_its_lateral_angle_and_delay(method):
    audio = in_the_open("pair:0.2", (speech(1.5), 150))
    result = track_sources(audio, RATE, mics="pair:0.2", method=method)
    [turn] = result.turns
    assert turn.end - turn.start > 1
    assert (turn.source.lateral_deg, turn.source.azimuth_deg) == approx((30, 30), abs=2)
    assert turn.source.delay == approx(0.1 / 343, abs=2e-5)
    assert turn.source.elevation_deg is None
    assert "front from back" in result.warnings[0]


SOLID = 0.06 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


@pytest.mark.parametrize(
    ("mics", "angles"),
    [
        ("pair:0.02", (20, None)),
        ("line:8:0.04", (-50, None)),
        ("circle:3:0.55", (-160, 20)),
        ("circle:16:0.1", (75, 35)),
        (SOLID, (-120, -40)),
        ([[0, 0, 0], [0, 0, 0.1]], (None, 25)),
    ],
    ids=["2 cm", "line", "1 m", "sixteen", "solid", "upright"],
)
def test_one_set_of_weights_serves_any_array(mics, angles):
    audio = in_the_open(mics, (speech(1.2), *(angle or 0 for angle in angles)))
    [turn] = track_sources(audio, RATE, mics=mics).turns
    assert (turn.source.azimuth_deg, turn.source.elevation_deg) == approx(angles, abs=6)


def test_a_wide_array_follows_a_talker_who_is_near():
    mics, place = read_positions("circle:3:0.55"), 1.2e-4 * far_away(25)
    audio = heard_at(mics, place, seconds=1.5, sound=speech(1.5)) + noise(3, 24_000) / 20
    assert share_found(near(track_sources(audio, RATE, mics=mics).frames, 25, 0.3, within=4)) > 0.9


def test_microphones_on_a_sphere_follow_rayleighs_series():
    normals = read_positions("starss") / 0.042
    cosines = normals @ far_away(-70, 25) / 1e4
    # A point's response depends only on its angle to the source, so one ear stands for all four.
    directions = np.stack([0 * cosines, cosines, np.sqrt(1 - cosines**2)], axis=1)
    responses = np.fft.fftshift(np.fft.irfft(receivers.sphere(0.042)(directions)[:, 0]), -1)
    audio = fftconvolve(speech(1.5)[None], responses, axes=1)[:, :24_000] + noise(4, 24_000) / 50
    [turn] = track_sources(audio, RATE, mics="starss").turns
    assert (turn.source.azimuth_deg, turn.source.elevation_deg) == approx((-70, 25), abs=5)


def test_a_head_is_a_pair_on_a_sphere():
    ears = render_binaural(torch.from_numpy(speech(1.5)), RATE, 50)
    [turn] = track_sources(ears, RATE, mics="pair:0.175", on_sphere=True).turns
    assert turn.source.lateral_deg == approx(50, abs=6)
    [in_free_air] = track_sources(ears, RATE, mics="pair:0.175").turns
    assert in_free_air.source.lateral_deg > 57


def test_a_known_elevation_and_another_speed_are_used():
    mics = read_positions("circle:4:0.3")
    audio = heard_at(mics, far_away(-45, 40), seconds=1.5, sound=speech(1.5), speed=1480)
    [turn] = track_sources(audio, RATE, mics=mics, speed=1480, elevation_deg=40).turns
    assert (turn.source.azimuth_deg, turn.source.elevation_deg) == approx((-45, 40), abs=3)


@pytest.mark.parametrize(("gain", "warning"), [(0, "silent"), (-1, "inverted polarity")])
def test_a_faulty_channel_is_named_and_allowed_for(gain, warning):
    audio = in_the_open(RING, (speech(3), 130)) * np.float32([[1], [gain], [1], [1]])
    result = track_sources(audio, RATE, mics=RING)
    assert share_found(near(result.frames, 130, 1.6)) > 0.9
    assert all(
        degrees_apart(s.azimuth_deg, 130) < 10 for f in result.frames[28:] for s in f.sources
    )
    assert any(
        f"channel 1 {verb} {warning}" in w for w in result.warnings for verb in ("is", "has")
    )


@pytest.mark.parametrize("scene", [in_the_open, in_a_room])
def test_a_microphone_that_gives_only_noise_is_named_and_left_out(scene):
    audio = scene(RING, (speech(4), 40))
    assert not any("misses" in w for w in track_sources(audio, RATE, mics=RING).warnings)
    audio[2, : 2 * RATE] = np.random.default_rng(0).normal(0, 0.01, 2 * RATE)
    result = track_sources(audio, RATE, mics=RING)
    assert share_found(near(result.frames, 40, 0.6)) > 0.9
    assert [w[:16] for w in result.warnings if "misses" in w] == ["channel 2 misses"]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_two_working_microphones_of_three_are_unsure_of_the_side_until_the_third_is_back(noise):
    audio = in_the_open(triangle := "circle:3:0.05", (speech(5), 40))
    audio[1, : 2 * RATE] = np.random.default_rng(0).normal(0, noise, 2 * RATE)
    result = track_sources(audio, RATE, mics=triangle)
    early, late = (
        max(s.confidence for f in result.frames if start < f.time < end for s in f.sources)
        for start, end in ((0, 1.8), (3, 5))
    )
    assert (early <= 0.5, late > 0.9) == (True, True)
    assert "mirror image" in result.warnings[-1]


def test_an_array_too_wide_for_the_network_is_refused_and_another_method_takes_it():
    audio = in_the_open("circle:3:2", (speech(1.2), 10))
    with pytest.raises(TdenetError, match=r"pairs of up to 1\.1 m.*gcc-phat"):
        track_sources(audio, RATE, mics="circle:3:2")
    [turn] = track_sources(audio, RATE, mics="circle:3:2", method="gcc-phat").turns
    assert turn.source.azimuth_deg == approx(10, abs=5)


@pytest.mark.parametrize(
    ("first_frame", "strength", "is_listed"), [(0, 0.6, False), (0, 0.9, True), (10, 0.6, True)]
)
def test_a_brief_sound_needs_more_strength_at_the_very_start(first_frame, strength, is_listed):
    tracker, listed = SourceTracker(np.eye(3), 0.064), []
    for frame in range(20):
        strengths = np.array([strength * (0 <= frame - first_frame < 4)])
        listed += tracker.update(Detections(np.eye(3)[:1], strengths, np.ones((1, 1, 6))))
    assert bool(listed) == is_listed


@pytest.mark.parametrize(("shares_lags", "tracks"), [(True, 2), (False, 3)])
def test_a_peak_that_two_sources_explain_between_them_gets_no_track(shares_lags, tracks):
    overlaps = np.eye(3)[..., None] * np.ones(6)
    if shares_lags:  # In each pair, the third peak has the lag of one of the others.
        overlaps[0, 2, :3] = overlaps[2, 0, :3] = overlaps[1, 2, 3:] = overlaps[2, 1, 3:] = 1
    tracker, peaks = (
        SourceTracker(np.eye(3), 0.064),
        Detections(np.eye(3), np.array([0.9, 0.9, 0.8]), overlaps),
    )
    listed = [tracker.update(peaks) for _ in range(10)]
    assert len(listed[-1]) == tracks


def test_two_sources_are_both_listed_while_their_peaks_are_one():
    tracker, counts = SourceTracker(np.eye(3)[:2], 0.064), []
    for azimuth in np.linspace(-40, 40, 50):
        vectors = np.array([far_away(0), far_away(azimuth)]) / 1e4
        peaks = Detections(vectors, np.array([0.9, 0.85]), np.eye(2)[..., None] * np.ones(6))
        counts.append(len(tracker.update(peaks)))
    assert set(counts) == {2}


def test_the_confidence_falls_as_a_talker_sinks_into_noise():
    confidences = []
    for hiss in (0.003, 0.3):
        result = track_sources(in_the_open(RING, (speech(3), 40), hiss=hiss), RATE, mics=RING)
        confidences.append(np.mean([s.confidence for f in result.frames for s in f.sources]))
    assert confidences[0] > 0.97 > confidences[1] > 0.5


def test_the_network_is_causal():
    network, pairs = tdenet.load_estimator("tracknet"), torch.randn(1, 2, 8192)
    changed = torch.cat([pairs[..., :5120], torch.randn(1, 2, 3072)], dim=-1)
    first, second = (network.step(x, torch.tensor([5e-4]))[0][0] for x in (pairs, changed))
    assert (first - second).abs().amax((1, 2)).gt(1e-4).tolist() == [False] * 5 + [True] * 3
