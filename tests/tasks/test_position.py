import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from tdenet import locate_source
from tdenet.air import speed_of_sound
from tdenet.io.geometry.presets import preset
from tests.signals import heard_at, write

ROOM = np.array([[0, 0, 0.5], [5, 0, 2.5], [5, 4, 0.4], [0, 4, 2.2], [2.5, 0, 1], [2, 4, 1.5]])
FIELD = np.array([[0, 0, 0], [30, 2, 0], [28, 25, 0], [-3, 22, 0], [15, 10, 0.0]])


@given(st.tuples(st.floats(-1, 6), st.floats(0.3, 3.7), st.floats(0, 3)))
def test_any_place_in_a_room_is_found_to_a_centimetre(source):
    result = locate_source(heard_at(ROOM, source), 16_000, mics=ROOM)
    assert (result.position, result.warnings) == (pytest.approx(source, abs=0.01), ())


@pytest.mark.parametrize("height", [0, 6])
def test_a_flat_array_lifts_the_source_only_when_the_delays_call_for_it(height):
    result = locate_source(heard_at(FIELD, [9, 17, height], seconds=1), 16_000, mics=FIELD)
    assert result.position == pytest.approx([9, 17, height], abs=0.02)
    assert any("other side" in warning for warning in result.warnings) == bool(height)


@pytest.mark.parametrize(("count", "source"), [(4, [0.3, 0.2, 1]), (6, [0.1, 0.2, 0.5])])
def test_a_height_that_a_flat_array_cannot_tell_is_within_the_uncertainty(count, source):
    mics = preset(f"circle:{count}:1")
    result = locate_source(heard_at(mics, source), 16_000, mics=mics)
    assert (np.abs(result.position - source) < 2 * result.uncertainty).all()
    assert "--dims 2" in result.warnings[0]
    known = locate_source(heard_at(mics, [0.3, 0.2, 0]), 16_000, mics=mics, dims=2)
    assert (known.uncertainty.max() < 0.01, known.warnings) == (True, ())


def test_the_uncertainty_covers_the_error_that_a_rough_survey_causes():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        source = rng.uniform([1, 1, 0.5], [4, 3, 2])
        result = locate_source(
            heard_at(ROOM, source), 16_000, mics=ROOM + rng.normal(0, 0.01, ROOM.shape)
        )
        ratios.append(np.linalg.norm(result.position - source) / np.linalg.norm(result.uncertainty))
    assert 0.4 < np.median(ratios) < 2.5


def test_a_distant_source_is_said_to_have_no_distance():
    audio = heard_at(ROOM / 20, [40, 30, 5]) + np.random.default_rng(0).normal(0, 0.03, (6, 8000))
    assert "too far" in locate_source(audio, 16_000, mics=ROOM / 20).warnings[-1]


@pytest.mark.parametrize("method", ["gcc-phat", "pairnet"])
def test_a_high_call_on_a_cold_day_from_a_file_for_each_recorder(tmp_path, cli, method):
    source, origin, speed = (
        np.array([21, 6, 0]),
        np.array([583_000, 4_477_000, 0]),
        speed_of_sound(-5),
    )
    assert speed == pytest.approx(328.2, abs=0.3)
    audio = heard_at(FIELD, source, 32_000, 1, speed=speed, band=(8200, 10_000))
    audio += 2 * heard_at(FIELD, [0, 12, 0], 32_000, 1, band=(100, 5000), seed=1)
    files = [write(tmp_path / f"r{n}.wav", channel, 32_000) for n, channel in enumerate(audio)]
    write(files[1], resample_poly(audio[1], 3, 2)[:-900], 48_000)
    rows = (f"r{n};{x};{y}".replace(".", ",") for n, (x, y, _) in enumerate(FIELD + origin))
    (tmp_path / "mics.csv").write_text("\n".join(rows))
    options = ["--band-hz", 8000, 10_000, "--temperature-c", -5, "--method", method, "--json"]
    _, out, _ = cli(
        "locate",
        *files[::-1],
        "--mics",
        tmp_path / "mics.csv",
        *options,
        "--plot",
        tmp_path / "a.png",
    )
    assert json.loads(out)["position_m"] == pytest.approx(source + origin, abs=0.05, rel=0)


def test_silence_has_no_position():
    assert locate_source(np.zeros((6, 8000)), 16_000, mics=ROOM).to_dict()["position_m"] is None


def test_unrelated_channels_have_no_position_and_a_dead_one_is_left_out():
    noise = np.random.default_rng(0).normal(size=(5, 16_000))
    assert locate_source(noise, 16_000, mics=FIELD).position is None
    audio = heard_at(FIELD, [20, 4, 0], seconds=1) * np.array([[1], [1], [1], [0], [1]])
    assert locate_source(audio, 16_000, mics=FIELD).position == pytest.approx([20, 4, 0], abs=0.02)


def test_channels_that_do_not_fit_the_geometry_get_a_warning():
    result = locate_source(heard_at(ROOM, [1, 1, 1])[[2, 0, 1, 4, 3, 5]], 16_000, mics=ROOM)
    assert any("pairs agree; check the geometry" in warning for warning in result.warnings)
