import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdenet import TdenetError, estimate_direction
from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tests.signals import degrees_apart, far_away, heard_at, write

SOLID = 0.08 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
RING = read_positions("circle:6:0.1")


@given(st.floats(-180, 180), st.floats(-80, 80), st.sampled_from([16_000, 44_100]))
def test_a_solid_array_finds_any_direction(azimuth, elevation, rate):
    audio = heard_at(SOLID, far_away(azimuth, elevation), rate, 0.2)
    result = estimate_direction(audio, rate, mics=SOLID + 5e6, method="gcc-phat")
    [found] = result.sources
    assert (
        np.linalg.norm(
            far_away(found.azimuth_deg, found.elevation_deg) - far_away(azimuth, elevation)
        )
        < 80
    )
    assert (found.confidence > 0.9, result.warnings) == (True, ())


def test_the_sharp_peaks_of_a_large_array_do_not_fall_between_the_grids_points():
    audio = heard_at(20 * SOLID, far_away(41.3, 17.7), 48_000)
    [found] = estimate_direction(audio, 48_000, mics=20 * SOLID, method="gcc-phat").sources
    assert (found.azimuth_deg, found.elevation_deg) == pytest.approx((41.3, 17.7), abs=0.2)


@pytest.mark.parametrize(
    ("mics", "truth", "answer", "note"),
    [
        (RING, (100, -30), (100, 30), "up from down"),
        (RING[:, [2, 0, 1]], (150, 20), (30, 20), "front from back"),
        (read_positions("pair:0.2"), (140, 0), (40, None), "front from back, nor the elevation"),
        (read_positions("line:4:0.05")[:, [1, 0, 2]], (-60, 0), (60, None), "left from right"),
        (read_positions("line:4:0.05")[:, [0, 2, 1]], (70, 25), (None, 25), "the azimuth"),
    ],
)
def test_it_says_what_the_geometry_cannot_tell(mics, truth, answer, note):
    result = estimate_direction(heard_at(mics, far_away(*truth)), 16_000, mics=mics)
    assert (result.sources[0].azimuth_deg, result.sources[0].elevation_deg) == pytest.approx(
        answer, abs=1
    )
    assert f"cannot tell {note}" in result.warnings[0]


@pytest.mark.parametrize("method", ["pairnet", "gcc-phat"])
def test_three_talkers_at_once(method):
    rng, azimuths = np.random.default_rng(0), (-120, 10, 75)
    audio = sum(heard_at(RING, far_away(a), seconds=2, sound=voice(32_000, rng)) for a in azimuths)
    found = estimate_direction(audio, 16_000, mics=RING, method=method, sources=3).sources
    assert sorted(source.azimuth_deg for source in found) == pytest.approx(azimuths, abs=3)


def test_a_steady_source_that_never_rules_a_frame_is_still_second():
    audio = heard_at(RING, far_away(30), seconds=1) + 0.6 * heard_at(
        RING, far_away(-100), seconds=1, seed=1
    )
    found = estimate_direction(audio, 16_000, mics=RING, method="gcc-phat", sources=2).sources
    assert [source.azimuth_deg for source in found] == pytest.approx([30, -100], abs=4)


def test_a_dead_channel_and_an_inverted_one_are_named_and_allowed_for():
    audio = heard_at(RING, far_away(-50, 20)) * np.array([[1], [0], [1], [1], [-1], [1]])
    result = estimate_direction(audio, 16_000, mics=RING)
    [found] = result.sources
    [upright] = estimate_direction(audio * np.c_[[1, 1, 1, 1, -1, 1]], 16_000, mics=RING).sources
    assert degrees_apart(found.azimuth_deg, -50) < 1
    assert found == upright
    assert [w.split(",")[0] for w in result.warnings[1:]] == [
        "channel 4 has inverted polarity",
        "channel 1 is silent",
    ]


def test_silence_has_no_source_and_unrelated_channels_no_confidence():
    assert estimate_direction(np.zeros((6, 8000)), 16_000, mics=RING, sources=2).sources == ()
    noise = np.random.default_rng(0).normal(size=(6, 32_000))
    for sources in (1, 2):
        assert (
            estimate_direction(noise, 16_000, mics=RING, sources=sources).sources[0].confidence
            < 0.4
        )


def test_audio_that_does_not_fit_the_geometry_is_an_error():
    with pytest.raises(TdenetError, match="has 4 channels, and the geometry has 6"):
        estimate_direction(np.ones((4, 8000)), 16_000, mics=RING)
    with pytest.raises(TdenetError, match="transposed"):
        estimate_direction(np.ones((8000, 6)), 16_000, mics=RING)
    with pytest.raises(TdenetError, match="transposed"):
        estimate_direction(np.ones((6, 8000)), 16_000, mics=RING.T)


def test_the_command_follows_a_source_and_goes_on_after_a_bad_file(tmp_path, cli):
    audio = np.concatenate([heard_at(RING, far_away(a), seconds=5) for a in (20, -140)], axis=1)
    path = write(tmp_path / "a.wav", np.concatenate([audio[:1], audio]))
    options = [
        "--mics",
        "circle:6:0.1",
        "--channels",
        "1,2,3,4,5,6",
        "--method",
        "gcc-phat",
        "--window",
        2.5,
    ]
    status, out, _ = cli(
        "direction", "gone.wav", path, *options, "--json", "--plot", tmp_path / "a.png"
    )
    bad, good = map(json.loads, out.splitlines())
    assert (status, sorted(bad), (tmp_path / "a.png").exists()) == (1, ["error", "file"], True)
    track = [(frame["time_s"], frame["sources"][0]["azimuth_deg"]) for frame in good["frames"]]
    assert np.array(track) == pytest.approx(
        np.array([(1.25, 20), (3.75, 20), (6.25, -140), (8.75, -140)]), abs=0.5
    )
    assert len(cli("direction", path, *options, "--csv")[1].splitlines()) == 5


def test_a_pure_tone_and_a_source_too_many_get_little_confidence():
    pair, tone = read_positions("pair:0.3"), np.sin(np.pi * np.arange(8000) / 4)
    assert (
        estimate_direction(heard_at(pair, far_away(50), sound=tone), 16_000, mics=pair)
        .sources[0]
        .confidence
        < 0.4
    )
    audio = heard_at(RING, far_away(10), seconds=8, sound=voice(128_000, np.random.default_rng(0)))
    first, *others = estimate_direction(audio, 16_000, mics=RING, sources=3).sources
    assert max(other.confidence for other in others) < 0.2 < 0.9 < first.confidence


@pytest.mark.parametrize(("band", "azimuth"), [((300, 2000), 40), ((3000, 6000), -100)])
def test_a_pass_band_picks_its_source(band, azimuth):
    audio = heard_at(RING, far_away(40), band=(100, 2400))
    audio += heard_at(RING, far_away(-100), band=(2600, 7000), seed=1)
    [found] = estimate_direction(audio, 16_000, mics=RING, band=band, elevation_deg=0).sources
    assert degrees_apart(found.azimuth_deg, azimuth) < 3
