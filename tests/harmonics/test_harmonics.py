import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from tdenet import evaluate_harmonics, track_harmonics
from tdenet.evaluation.experiments import harmonics as protocol
from tdenet.evaluation.experiments.harmonic_scenes import Scene, Truth
from tdenet.harmonics import Vss
from tdenet.io.geometry import read_positions
from tests.signals import degrees_apart, far_away, heard_at, write

MICS = read_positions("circle:8:0.2")


def tone(f0, azimuth, elevation=0, amplitudes=(0.1,) * 4, rate=32_000, seconds=0.4, mics=MICS):
    time = (
        np.arange(round(rate * seconds)) / rate
        + (mics @ far_away(azimuth, elevation))[:, None] / 343e4
    )
    return sum(
        a * np.cos(2 * np.pi * k * f0 * time + k) for k, a in enumerate(amplitudes, 1)
    ).astype("f4")


def test_the_joint_space_matches_a_direct_transcription_of_the_paper():
    mics = MICS[::3]
    vss = Vss(mics, elevation_deg=0)
    audio = tone(283, 70, rate=8000, mics=mics) + tone(550, -40, rate=8000, mics=mics)
    space = vss.joint_space(
        torch.nn.functional.pad(torch.from_numpy(audio), (vss.margin,) * 2)[None]
    )[0][0, 8]
    band = int((vss.bank.centres - 566).abs().argmin())
    taps = (
        2
        * vss.bank.taps.numpy()
        * np.cos(
            2
            * np.pi
            * float(vss.bank.centres[band])
            * np.arange(-vss.margin, vss.margin + 1)
            / 8000
        )
    )
    frames = fftconvolve(audio, taps[None], "same", axes=1)[:, 8 * 176 :][:, :256]
    lags, direct = np.arange(-255, 256), 0
    for (i, j), baseline in zip(vss.array.pairs, vss.array.baselines.numpy(), strict=True):
        curve = np.correlate(frames[j], frames[i], "full") / (256 - np.abs(lags))
        delays, periods = (
            vss.array.grid.points.numpy() @ baseline,
            1 / vss.frequencies[band].numpy(),
        )
        direct += (
            sum(
                np.interp(8000 * (m * periods[:, None] + delays), lags, curve) for m in range(-2, 3)
            )
            / 15
        )
    assert np.abs(space[band].numpy() - direct).max() < 0.08 * direct.max()


@given(st.floats(80, 480), st.floats(-180, 180))
def test_one_source_is_found_between_the_grids_points(f0, azimuth):
    amplitudes = (0.05, 0.2, 0.1, 0.15)
    for frame in track_harmonics(
        tone(f0, azimuth, 0, amplitudes), 32_000, mics=MICS, elevation_deg=0
    ).frames[3:-3]:
        [source] = frame.sources
        assert abs(source.f0 - f0) < 0.3
        assert degrees_apart(source.azimuth_deg, azimuth) < 0.3
        assert source.harmonics == pytest.approx(amplitudes, rel=0.15)


@pytest.mark.parametrize("method", ["vss", "vss-paper", "popi", "nls", "anls"])
def test_every_method_finds_the_elevation_too(method):
    [source] = (
        track_harmonics(tone(217, -64, 35, rate=44_100), 44_100, mics=MICS, method=method)
        .frames[8]
        .sources
    )
    assert (source.f0, source.azimuth_deg, source.elevation_deg) == pytest.approx(
        (217, -64, 35), abs=1.5
    )


@pytest.mark.parametrize("amplitudes", [(0, 0.1, 0.1, 0.1), (0.1, 0, 0.05, 0, 0.03), (0.1,)])
def test_missing_harmonics_cause_no_octave_error(amplitudes):
    [source] = track_harmonics(tone(190, 10, 0, amplitudes), 32_000, mics=MICS).frames[8].sources
    assert source.f0 == pytest.approx(190, abs=1)


def test_noise_and_silence_hold_no_source():
    for audio in (heard_at(MICS, far_away(20), 32_000, 1), np.zeros((8, 9000))):
        frames = track_harmonics(audio, 32_000, mics=MICS, elevation_deg=0).frames
        assert sum(len(frame.sources) for frame in frames) <= 0.1 * len(frames)


def test_the_command_links_two_sources_into_two_tracks_across_its_pieces(tmp_path, cli):
    path = write(
        tmp_path / "duet.wav", tone(140, 30, seconds=2.5) + tone(331, -100, seconds=2.5), 32_000
    )
    _, out, _ = cli(
        "harmonics", path, "--mics", "circle:8:0.2", "--json", "--plot", tmp_path / "a.png"
    )
    frames = json.loads(out)["frames"]
    assert [frame["time_s"] for frame in frames] == pytest.approx(0.016 + 0.022 * np.arange(113))
    found = {
        (s["track"], round(s["f0_hz"] / 5), round(s["azimuth_deg"] / 10))
        for f in frames[2:-2]
        for s in f["sources"]
    }
    assert sorted(row[1:] for row in found) == [(28, 3), (66, -10)]


def test_a_guess_is_false_and_a_miss_lowers_the_recall():
    result = track_harmonics(tone(200, 0) + tone(310, 120), 32_000, mics=MICS, elevation_deg=0)
    truths = [Truth(lambda t, f=f: f + 0 * t, lambda t: 0 * t) for f in (203, 310)]
    figures = protocol.score_tracks(result, truths)
    assert list(figures.values()) == pytest.approx([0.5, 3, 0, 1], abs=0.6)
    assert figures["joint_recall"] == 0.5


def test_the_papers_hardest_scenes(monkeypatch):
    scenes = {
        "noise": Scene(True, snr_db=-10),
        "two": Scene(True, sir_db=0),
        "hops": Scene(snr_db=0, is_hopping=True),
    }
    monkeypatch.setattr(protocol, "SCENES", scenes)
    for record in evaluate_harmonics(["vss", "vss-paper"], trials=2):
        recall, f0_error, _, false = record.figures.values()
        assert (recall > 0.9, f0_error < 1.5, false < 0.15) == (True, True, True)
