import json

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly
from scipy.spatial.distance import cdist

from tdenet import TdenetError, estimate_delay, locate_devices, read_audio
from tdenet.data.synthetic import voice
from tdenet.evaluation.experiments.acoustics import simulate_room
from tdenet.heads import fit_layout
from tdenet.ops import procrustes
from tests.signals import encode, heard_at, write

MICS = np.array([[0, 0, 0], [3, 0, 0], [3.5, 2.5, 0], [0.5, 3, 0], [1.8, 1.2, 0]])


def rms(found, truth):
    return float(np.sqrt(np.square(procrustes(found, truth).numpy() - truth).sum(1).mean()))


def in_turn(mics, places, seconds=2, seed=0):
    rng = np.random.default_rng(seed)
    turns = [
        heard_at(mics, place, seconds=seconds, sound=voice(16_000 * seconds, rng))
        for place in places
    ]
    return np.concatenate(turns, axis=1) + rng.normal(
        0, 0.003, (len(mics), 16_000 * seconds * len(places))
    )


def record(heard, start, end, drift, rate=16_000):
    """From second `start` to `end`, by a clock that runs `drift` too fast."""
    times = start + np.arange(round((end - start) * rate)) / rate / (1 + drift)
    return np.interp(
        times * 256_000, np.arange(16 * len(heard)), resample_poly(heard, 16, 1)
    ).astype("f4")


def test_mixed_files_that_overlap_in_part_give_clocks_a_layout_and_aligned_copies(tmp_path, cli):
    rng = np.random.default_rng(1)
    heard = in_turn(MICS, rng.uniform([-2, -2, 0], [5.5, 5, 0], (24, 3)))
    spans, drifts = (
        [(3, 48), (0, 44), (7.25, 47), (1.5, 40), (11, 48)],
        np.array([0, 30, -30, 12, -20]) / 1e6,
    )
    rates = [16_000, 48_000, 44_100, 22_050, 16_000]
    takes = [
        record(*given)
        for given in zip(heard, *zip(*spans, strict=True), drifts, rates, strict=True)
    ]
    files = [write(tmp_path / f"{n}.wav", takes[n], rates[n]) for n in (0, 2, 3, 4)]
    files.insert(1, encode(tmp_path / "1.mp4", np.stack([takes[1]] * 2), 48_000, "aac", video=True))
    stranger = write(tmp_path / "stranger.wav", voice(400_000, rng))
    outputs = ["--aligned", tmp_path / "out", "--plot", tmp_path / "map.png"]
    status, out, err = cli("devices", *files, stranger, "--json", *outputs)
    found = json.loads(out)
    assert (status, err) == (1, f"warning: {stranger} shares no sound with the rest\n")
    assert (found["offsets_s"][5], found["positions_m"][5]) == (None, [None, None])
    assert found["offsets_s"][:5] == pytest.approx([start - 3 for start, _ in spans], abs=2e-4)
    assert found["drifts_ppm"][:5] == pytest.approx(1e6 * drifts, abs=3)
    assert np.array(found["positions_m"][:5]) == pytest.approx(MICS[:, :2], abs=0.05)

    aligned, rate = read_audio(tmp_path / "out" / "2-2.wav")
    for start in (10, 40):
        pair = np.stack([resample_poly(heard[2], 441, 160), np.resize(aligned[0], 48 * rate)])
        assert abs(estimate_delay(pair[:, start * rate : (start + 4) * rate], rate).delay) < 2e-4


def test_recordings_that_start_minutes_apart_and_drift():
    heard = in_turn(MICS[:2], [[-2, 0, 0], [5, 0, 0]] * 70)
    takes = [-heard[0], resample_poly(heard[1, 16_000 * 75 :], 12_501, 12_500)]
    result = locate_devices(takes, 16_000)
    assert (result.offsets[1], result.drifts[1]) == (
        pytest.approx(75, abs=1e-4),
        pytest.approx(80e-6, abs=1e-6),
    )
    assert result.distances[0, 1] == pytest.approx(3, abs=0.03)
    assert "too few" in result.warnings[0]


def test_reflections_do_not_lengthen_a_lower_bound():
    rng, ears = np.random.default_rng(0), np.array([[3, 2, 1.2], [3.2, 2, 1.2]])
    turns = [
        simulate_room(voice(80_000, rng)[None], np.array([place]), ears, (6, 5, 3), 0.25)
        for place in ([1, 2.2, 1.5], [5.3, 1.5, 1.6])
    ]
    heard = np.concatenate(turns, axis=1)
    result = locate_devices([heard[0], heard[1, 16_000:]], 16_000)
    assert "lower bound" in result.warnings[0]
    assert result.distances[0, 1] <= 1.05 * 0.2
    assert result.offsets[1] == pytest.approx(1, abs=1e-3)


def test_no_lower_bound_is_stretched_to_fit_the_others():
    places = [[-3, 0, 0], [6, 0, 0]]
    result = locate_devices(list(in_turn(MICS, places)), 16_000)
    first, second = cdist(places, MICS)
    delays = (first - first[:, None]) - (second - second[:, None])
    assert result.distances == pytest.approx(np.abs(delays) / 2, abs=0.03)
    assert (result.distances <= 1.05 * cdist(MICS, MICS)).all()


def test_it_says_when_the_sources_cannot_pin_the_layout_down():
    result = locate_devices(list(in_turn(MICS, [[1, -3, 0], [6, 4, 0]] * 3)), 16_000)
    assert (result.uncertainty, "do not pin the layout down" in result.warnings[0]) == (
        np.inf,
        True,
    )


@pytest.mark.parametrize("is_relieved", [False, True])
def test_a_layout_that_no_fifth_arrival_checks_is_warned_of(is_relieved):
    heard = in_turn(MICS, np.random.default_rng(1).uniform([-2, -2, 0], [5.5, 5, 0], (24, 3)), 1)
    last = [heard[3, :160_000], heard[4, 160_000:]] if is_relieved else [heard[3]]
    words = "device 3 shares too few sounds" if is_relieved else "4 devices are too few to check"
    assert words in locate_devices([*heard[:3], *last], 16_000).warnings[-1]


def test_sources_that_sound_again_do_not_hide_how_much_rests_on_one():
    rng = np.random.default_rng(0)
    sources = rng.uniform([-2, -2, 0.2], [5.5, 5, 0.8], (10, 3))
    arrivals = cdist(sources, MICS) / 343 + rng.normal(0, 1e-5, (10, 5))
    once, often = (fit_layout(np.tile(arrivals, (count, 1))).uncertainty for count in (1, 5))
    assert often > 0.7 * once


def test_recordings_that_share_nothing_are_an_error():
    with pytest.raises(TdenetError, match="no two of these share any sound"):
        locate_devices([voice(160_000, np.random.default_rng(n)) for n in range(3)], 16_000)


@pytest.mark.parametrize("dims", [2, 3])
def test_the_solver_needs_no_source_in_line_and_bears_gaps_and_outliers(dims):
    rng = np.random.default_rng(dims)
    mics, sources = rng.uniform(-2, 2, (8, dims)), rng.uniform(-3, 3, (40, dims))
    offsets, drifts, times = rng.uniform(0, 9, 8), rng.uniform(-3e-6, 3e-6, 8), np.arange(40.0) * 5
    arrivals = (
        cdist(sources, mics) / 343
        + offsets
        + np.outer(times, 1 + drifts)
        + rng.normal(0, 1e-5, (40, 8))
    )
    arrivals += (rng.random(arrivals.shape) < 0.05) * rng.uniform(1e-3, 5e-3, arrivals.shape)
    arrivals[:20, 0] = arrivals[20:, 1] = np.nan  # These two never record together.
    layout = fit_layout(arrivals, dims, times=torch.from_numpy(times), drift_spread=3e-6)
    assert rms(layout.positions, mics) < 0.03
    assert layout.offsets.numpy() == pytest.approx(offsets - offsets[0], abs=3e-4)
    assert layout.uncertainty < 0.1


def test_talkers_on_one_side_alone_leave_a_doubt_that_is_warned_of():
    places = np.random.default_rng(0).uniform([-3, -4, 0], [6, -1, 0.8], (12, 3))
    result = locate_devices(list(in_turn(MICS, places)), 16_000)
    assert f"only to about {result.uncertainty:.2f} m" in result.warnings[0]
    assert rms(result.positions, MICS[:, :2]) < result.uncertainty
    assert not any(result.jumps)
