"""A steady sound must not outvote a talker, and must still be found on its own."""

import numpy as np
import pytest

import tdenet
from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tests.shoebox import in_room, talk, true_delay
from tests.signals import degrees_apart, delayed_pair, far_away, heard_at

RATE = 16_000
PAIR, RING = read_positions("pair:0.2"), read_positions("circle:4:0.05")
SPREAD = np.array([[-2, -2, -0.8], [2, -2, 1.2], [2, 2, -0.9], [-2, 2, 0.9], [0, -2, 0], [0, 2, 0]])
TALKER, FAN = far_away(60) * 1.5e-4, far_away(-50) * 1.8e-4


def steady(kind, mics, seconds):
    noise = np.random.default_rng(1).normal(size=(len(mics) + 1, seconds * RATE))
    return in_room(mics, FAN, noise[0]) if kind == "fan" else (noise[0] + noise[1:]) / np.sqrt(2)


def talker_over(kind, mics, seconds=6, start=2):
    """For a sixth of the time, and 10 dB louder."""
    audio, length = steady(kind, mics, seconds), seconds * RATE // 6
    speech = in_room(mics, TALKER, voice(length, np.random.default_rng(0)))
    audio[:, start * RATE :][:, :length] += np.sqrt(10) * speech
    return audio


@pytest.mark.parametrize("method", ["pairnet", "gcc-phat"])
@pytest.mark.parametrize(("kind", "note"), [("fan", "source at -0.4"), ("hiss", "noise that the")])
def test_the_delay_is_the_talkers(method, kind, note):
    result = tdenet.estimate_delay(talker_over(kind, PAIR), RATE, method=method)
    assert result.delay == pytest.approx(true_delay(PAIR, TALKER), abs=5e-5)
    assert f"a steady {note}" in result.warnings[0]


@pytest.mark.parametrize("kind", ["fan", "hiss"])
def test_the_direction_is_the_talkers_even_if_most_pieces_lack_the_talker(kind):
    audio = talker_over(kind, RING, seconds=24, start=10) * [[1], [1], [1], [0]]
    result = tdenet.estimate_direction(audio, RATE, mics=RING, method="gcc-phat")
    assert degrees_apart(result.sources[0].azimuth_deg, 60) < 6
    assert "steady" in result.warnings[-1]


def test_the_position_is_the_talkers():
    audio = steady("fan", SPREAD, 6)
    audio[:, RATE : 2 * RATE] += np.sqrt(10) * in_room(SPREAD, TALKER, talk(1))
    result = tdenet.locate_source(audio, RATE, mics=SPREAD)
    assert result.position == pytest.approx(TALKER, abs=0.1)
    assert "a steady source" in result.warnings[0]


def test_a_steady_source_is_found_alone_despite_a_knock_and_as_one_of_two():
    audio, options = steady("fan", RING, 3), {"mics": RING, "method": "gcc-phat"}
    audio[:, RATE:][:, :800] += 60 * heard_at(RING, TALKER, seconds=0.05)
    alone = tdenet.estimate_direction(audio, RATE, **options)
    assert (alone.sources[0].azimuth_deg, alone.warnings[1:]) == (pytest.approx(-50, abs=4), ())
    audio[:, RATE : 2 * RATE] += 3 * in_room(RING, TALKER, talk(1))
    both = tdenet.estimate_direction(audio, RATE, sources=2, elevation_deg=0, **options)
    assert sorted(s.azimuth_deg for s in both.sources) == pytest.approx([-50, 60], abs=6)


def test_shared_hiss_alone_is_no_source_but_a_drone_nearly_overhead_is():
    results = [
        tdenet.estimate_direction(audio, RATE, mics=RING, method="gcc-phat")
        for audio in (steady("hiss", RING, 2), heard_at(RING, far_away(0, 86), seconds=2))
    ]
    assert (results[0].sources, "no source" in results[0].warnings[-1]) == ((), True)
    assert results[1].sources[0].elevation_deg == pytest.approx(86, abs=1)
    assert tdenet.locate_source(steady("hiss", SPREAD, 2), RATE, mics=SPREAD).position is None


def test_a_pair_cannot_tell_shared_hiss_from_a_source_ahead_and_says_so():
    result = tdenet.estimate_delay(delayed_pair(0, seconds=1, snr_db=10), RATE)
    assert result.delay == pytest.approx(0, abs=2e-6)
    assert "straight ahead" in result.warnings[0]


def test_a_stream_leaves_out_the_same_background():
    audio, stream = (
        talker_over("fan", PAIR, seconds=36),
        tdenet.DelayStream(RATE, method="gcc-phat"),
    )
    for block in np.array_split(audio, 3, axis=1):
        stream.push(block)
        result = stream.result()
    assert result == tdenet.estimate_delay(audio, RATE, method="gcc-phat")
    assert result.delay == pytest.approx(true_delay(PAIR, TALKER), abs=5e-5)
