import json

import numpy as np
import pytest
import sofar
import torch
from scipy.signal import fftconvolve

from tdenet import TdenetError, estimate_delay, estimate_direction, evaluate_hrtfs
from tdenet.binaural import HrtfLocalizer, HrtfSet, render_binaural
from tdenet.evaluation.experiments.binaural import azimuth_errors
from tdenet.io.sofa import read_sofa
from tests.signals import far_away, write

KEMAR, NOISE = read_sofa(), np.random.default_rng(0).normal(0, 0.1, 22_050).astype("f4")
RING = np.flatnonzero(np.abs(KEMAR.directions[:, 2]) < 1e-6)


def heard(azimuth, elevation=0, sound=NOISE):
    row = (KEMAR.directions @ far_away(azimuth, elevation)).argmax()
    return fftconvolve(sound[None], KEMAR.responses[row]).astype("f4")


def save(path, responses, positions, **fields):
    sofa = sofar.Sofa("SimpleFreeFieldHRIR")
    sofa.Data_IR, sofa.SourcePosition, sofa.Data_SamplingRate = responses, positions, 44_100
    sofa.SourcePosition_Type, sofa.SourcePosition_Units = "cartesian", "metre"
    for name, value in fields.items():
        setattr(sofa, name, value)
    sofar.write_sofa(str(path), sofa)
    return path


@pytest.mark.parametrize("cost", ["normalised", "cross-channel", "inverse"])
@pytest.mark.parametrize("direction", [(30, 0), (-135, 0), (150, 40), (-60, -20)])
def test_each_cost_finds_azimuth_and_elevation_all_round(cost, direction):
    [source] = estimate_direction(heard(*direction), 44_100, hrtf="kemar", method=cost).sources
    assert (source.azimuth_deg, source.elevation_deg) == pytest.approx(direction, abs=3)


def test_the_cross_channel_cost_is_equation_2():
    ears, localizer = (
        heard(40),
        HrtfLocalizer(HrtfSet(), 44_100, cost="cross-channel", elevation_deg=0),
    )
    direct = [
        np.square(fftconvolve(ears[0], right) - fftconvolve(ears[1], left)).sum()
        for left, right in KEMAR.responses[RING]
    ]
    found = localizer.costs(torch.from_numpy(ears)[None])[0].numpy()
    assert found / found.mean() == pytest.approx(direct / np.mean(direct), abs=0.03)


def test_normalising_is_what_survives_noise():
    ears = heard(-70) + np.random.default_rng(1).normal(0, 2 * heard(-70).std(), (2, 22_561))
    ours, papers = (
        estimate_direction(ears, 44_100, hrtf="kemar", method=m).sources[0]
        for m in (None, "cross-channel")
    )
    assert abs(ours.azimuth_deg + 70) < 6 < abs(papers.azimuth_deg + 70)


@pytest.mark.parametrize("azimuth", [0, 180])
def test_the_timbre_tells_ahead_from_behind_where_the_ears_hear_the_same(azimuth):
    [source] = estimate_direction(heard(azimuth), 44_100, hrtf="kemar", elevation_deg=0).sources
    assert abs(source.azimuth_deg) == pytest.approx(azimuth, abs=1)


def test_rendering_between_measurements_gives_a_delay_between_theirs_and_keeps_the_treble():
    sounds = [render_binaural(NOISE, 48_000, azimuth) for azimuth in (30, 32.5, 35)]
    low, middle, high = (estimate_delay(ears, 48_000, method="gcc-phat").delay for ears in sounds)
    assert (low > 2e-4, middle) == (True, pytest.approx((low + high) / 2, abs=3e-6))
    low, middle, high = (float(ears.diff().std()) for ears in sounds)
    assert middle == pytest.approx((low + high) / 2, rel=0.03)


def test_cartesian_positions_a_turned_listener_and_stored_delays(tmp_path):
    responses = KEMAR.responses[RING]
    onsets = np.abs(responses).argmax(-1) - 20
    aligned = np.take_along_axis(responses, onsets[..., None] + np.arange(400), -1)
    turned = KEMAR.directions[RING] @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]
    path = save(tmp_path / "a.sofa", aligned, 2 * turned, Data_Delay=onsets, ListenerView=[0, 1, 0])
    [source] = estimate_direction(heard(115), 44_100, hrtf=path.rename(tmp_path / "A.SOFA")).sources
    assert (source.azimuth_deg, source.elevation_deg) == (pytest.approx(115, abs=0.1), None)


def test_a_mirrored_set_gives_a_warning_and_another_file_an_error(tmp_path, caplog):
    read_sofa(save(tmp_path / "plain.sofa", KEMAR.responses[RING], KEMAR.directions[RING]))
    assert not caplog.text
    read_sofa(save(tmp_path / "mirrored.sofa", KEMAR.responses[RING, ::-1], KEMAR.directions[RING]))
    assert "looks mirrored" in caplog.text
    with pytest.raises(TdenetError, match="is not a SOFA file"):
        read_sofa(write(tmp_path / "sound.wav", NOISE))


def test_the_command_finds_two_sources_at_another_rate(tmp_path, cli):
    ears = torch.cat([render_binaural(NOISE, 16_000, azimuth) for azimuth in (50, -120)], dim=1)
    path = write(tmp_path / "ears.wav", ears / 4)
    _, out, _ = cli(
        "direction", path, "--hrtf", "kemar", "--sources", 2, "--json", "--plot", tmp_path / "a.png"
    )
    assert sorted(s["azimuth_deg"] for s in json.loads(out)["sources"]) == pytest.approx(
        [-120, 50], abs=2
    )


def test_a_reversal_is_counted_and_mirrored():
    found = azimuth_errors(torch.tensor([150.0, 35, 95, -170]), torch.tensor([30.0, 30, 90, 175]))
    assert found == pytest.approx(
        {"error_deg": 36.25, "reversal_share": 1 / 3, "corrected_error_deg": 6.25}
    )


def test_the_experiment_compares_heads(tmp_path):
    helmet = save(
        tmp_path / "helmet.sofa", KEMAR.responses[np.roll(RING, 4)], KEMAR.directions[RING]
    )
    options = {"listener": "kemar", "costs": ["normalised"], "snrs_db": [20], "trials": 1}
    bare, covered = evaluate_hrtfs(
        write(tmp_path / "n.wav", NOISE, 44_100), ["kemar", helmet], **options
    )
    assert (bare.figures["error_deg"], covered.figures["error_deg"]) == pytest.approx(
        (0, 20), abs=0.1
    )


def test_unrelated_ears_get_no_confidence_and_wiring_faults_no_say():
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(size=(2, 20_000))
        assert estimate_direction(noise, 44_100, hrtf="kemar").sources[0].confidence < 0.01
    [source] = estimate_direction(heard(60) * [[1], [-1]] + 0.3, 44_100, hrtf="kemar").sources
    assert (source.azimuth_deg, source.confidence) == pytest.approx((60, 1), abs=0.01)


@pytest.mark.parametrize("azimuth", [-150, -20, 40, 110])
def test_a_larger_head_gets_a_warning_and_little_confidence(azimuth):
    larger = estimate_direction(heard(azimuth), 38_000, hrtf="kemar")
    assert (larger.sources[0].confidence < 0.5, "does not fit" in larger.warnings[0]) == (
        True,
        True,
    )
    noise = np.random.default_rng(1).normal(0, heard(azimuth).std() / 2, heard(azimuth).shape)
    own = estimate_direction(heard(azimuth) + noise, 44_100, hrtf="kemar")
    assert (own.sources[0].confidence > 0.8, own.warnings) == (True, ())


@pytest.mark.parametrize("rate", [48_000, 96_000])
def test_a_short_noise_free_sound_in_an_empty_band_has_its_direction(rate):
    time = np.arange(2 * rate) / rate
    chord = sum(np.sin(2 * np.pi * frequency * time) for frequency in (310, 520, 890, 1330))
    ears = render_binaural(chord * np.exp(-(((time - 1) / 0.05) ** 2)), rate, azimuth_deg=60)
    [source] = estimate_direction(ears, rate, hrtf="kemar", elevation_deg=0).sources
    assert np.sin(np.radians(source.azimuth_deg)) == pytest.approx(np.sin(np.radians(60)), abs=0.1)
