"""Every estimator drives every head."""

import numpy as np
import pytest

import tdenet
from tdenet.data.synthetic import voice
from tdenet.evaluation.experiments import distances
from tests.signals import far_away, heard_at

SQUARE = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0], [0.3, 0.1, 0]])


@pytest.mark.parametrize("method", tdenet.methods())
def test_a_method_drives_all_heads(method):
    rng = np.random.default_rng(0)

    def speak(mics, place, seconds=1):
        return heard_at(
            mics,
            place,
            seconds=seconds,
            sound=voice(16_000 * seconds, rng) + rng.normal(0, 0.02, 16_000 * seconds),
        )

    pair, options = np.array([[0, 0.15, 0], [0, -0.15, 0]]), {"method": method}
    delay = tdenet.estimate_delay(speak(pair, far_away(30)) * [[1], [0.8]], 16_000, **options).delay
    [source] = tdenet.estimate_direction(
        speak(0.1 * SQUARE, far_away(-110)), 16_000, mics=0.1 * SQUARE, **options
    ).sources
    place = tdenet.locate_source(
        speak(0.4 * SQUARE, [0.2, -0.1, 0]), 16_000, mics=0.4 * SQUARE, dims=2, **options
    ).position
    ends = np.concatenate([speak(4 * pair, far_away(side), 2) for side in (90, -90)], axis=1)
    survey = tdenet.locate_devices([ends[0], ends[1, 3000:]], 16_000, max_distance=1.5, **options)
    assert survey.offsets[1] == pytest.approx(3000 / 16_000, abs=0.02)
    if method == "iid":  # It hears only which side is louder.
        assert delay > 0
        return
    assert delay == pytest.approx(0.15 / 343, abs=1e-4)
    assert source.azimuth_deg == pytest.approx(-110, abs=5)
    assert place == pytest.approx([0.2, -0.1, 0], abs=0.05)
    assert survey.distances[0, 1] == pytest.approx(1.2, abs=0.06)


def test_the_scenarios_of_hon_et_al(voices, monkeypatch):
    scenes = {"busy": distances.Scene(interferers=2), "aside": distances.Scene(deviation=0.5)}
    monkeypatch.setattr(distances, "SCENES", scenes)
    records = tdenet.evaluate_distances(voices, voices, ["landmarks", "gcc-phat"], trials=1)
    assert [r.method for r in records[:3]] == ["landmarks", "gcc-phat", "gated GCC"]
    errors = [record.figures["median_error"] for record in records]
    assert errors[1] < 0.005
    # Off the line, the extreme delays fall short by between 2 % and 11 %.
    assert errors[3:] == pytest.approx([0.065] * 3, abs=0.045)
