import json

import numpy as np
import pytest
import torch

from tdenet import (
    ModelError,
    estimate_delay,
    evaluate_speakers,
    export_model,
    load_estimator,
    simulate_speakers,
)
from tdenet.data.corpora import open_people
from tdenet.data.mixtures import Mixtures
from tdenet.data.people import PeopleSettings
from tdenet.estimators import Separated
from tdenet.evaluation.datasets.two_speakers import read_mixtures, speaker_splits
from tdenet.io.faces import find_face
from tdenet.ops import gcc, peak_delay
from tdenet.training.recipe import load_recipe
from tests.signals import delayed_pair, write

DELAYS = (5e-4, -3e-4)


@pytest.fixture(scope="module")
def mixture(speak):
    rng = np.random.default_rng(7)
    voices = (speak(person, 40_000, rng) for person in range(2))
    return sum(delayed_pair(d, seconds=2, source=v) for d, v in zip(DELAYS, voices, strict=True))


@pytest.fixture(scope="module")
def speaker_set(people, tmp_path_factory):
    return simulate_speakers(people, tmp_path_factory.mktemp("speaker_set") / "set", samples=12)


def test_each_face_gets_its_own_track(guided, people, mixture, tmp_path, cli):
    photos = [people / name / "face.png" for name in ("p0", "p1")]
    options = ["--face", photos[0], "--face", photos[1], "--window", 1, "--json"]
    status, out, _ = cli(
        "delay", write(tmp_path / "mix.wav", mixture), "--method", guided, *options
    )
    lines = [json.loads(line) for line in out.splitlines()]
    assert (status, [line["face"] for line in lines]) == (0, list(map(str, photos)))
    for line, delay in zip(lines, DELAYS, strict=True):
        found = [answer["delay_ms"] for answer in (line, *line["frames"])]
        assert found == pytest.approx([1000 * delay] * 3, abs=0.05)


def test_a_face_and_a_method_must_fit(guided, people, mixture):
    with pytest.raises(ModelError, match="needs their face"):
        estimate_delay(mixture, 16_000, method=guided)
    with pytest.raises(ModelError, match="takes no face"):
        estimate_delay(mixture, 16_000, face=people / "p0" / "face.png")


def test_an_export_takes_the_face_as_a_second_input(guided, people, mixture, tmp_path):
    graph = export_model(guided, tmp_path / "av.onnx")
    program = torch.export.load(export_model(guided, tmp_path / "av.pt2")).module()
    for photo in people.glob("*/face.png"):
        expected = estimate_delay(mixture, 16_000, method=guided, face=photo).delay
        assert estimate_delay(mixture, 16_000, method=graph, face=photo).delay == pytest.approx(
            expected, abs=2e-6
        )
        inputs = (torch.from_numpy(x).float()[None] for x in (mixture, find_face(photo)))
        assert float(program(*inputs)[0]) == pytest.approx(1000 * expected, abs=2e-3)


def test_each_voice_of_a_mixture_has_the_shift_that_comes_with_its_face(people):
    corpora, _ = open_people(people, (), PeopleSettings(), lambda crops: crops, held_out=0.25)
    batch = Mixtures(load_recipe("audio-visual", ["data.reverb=0"]).data, corpora, 0)[0]
    found = peak_delay(*gcc(batch.clean, 16_000, 2e-3, band=(1000, 7000)))
    torch.testing.assert_close(found, batch.clip_delays(), atol=1e-5, rtol=0)
    spectra = torch.fft.rfft(batch.clean[:, :, 0].flatten(0, 1)).abs()
    is_low = spectra.argmax(-1) * 16_000 / batch.clean.shape[-1] < 180
    red, _, blue = batch.faces.float().mean((2, 3)).T
    assert ((red / blue > 1.8) == is_low).all()


def test_the_model_beats_the_oracle_that_knows_no_faces(guided, speaker_set):
    scores = {score.method: score for score in evaluate_speakers(speaker_set, [guided])}
    assert list(scores) == [str(guided), "pairnet", "gcc-phat", "random oracle"]
    delays = np.array([clip.delays for clip in read_mixtures(*speaker_splits(speaker_set))])
    gaps, oracle = np.ptp(delays, axis=1), scores["random oracle"]
    assert oracle.within_share.value == pytest.approx(0.5 + 0.5 * (gaps <= 1e-4).mean())
    assert oracle.rmse_ms.value == pytest.approx(1000 * np.sqrt(np.mean(gaps**2) / 2))
    assert scores[str(guided)].both_share.value > 0.7
    assert scores["pairnet"].both_share.value == 0


def test_a_separator_runs_in_front_of_any_estimator(people, speak):
    def by_band(pairs, rate, crops):
        spectra = torch.fft.rfft(pairs)
        is_warm = crops[:, 0].float().mean((1, 2)) > 1.8 * crops[:, 2].float().mean((1, 2))
        is_low = torch.fft.rfftfreq(pairs.shape[-1], 1 / rate) < 4000
        return torch.fft.irfft(spectra * (is_low == is_warm[:, None, None]))

    bands = ((100, 3900), (4100, 7900))
    mixture = sum(delayed_pair(d, band=band) for d, band in zip(DELAYS, bands, strict=True))
    method = Separated(by_band, load_estimator("gcc-phat"))
    for person, delay in enumerate(DELAYS):
        result = estimate_delay(
            mixture, 16_000, method=method, face=people / f"p{person}" / "face.png"
        )
        assert result.delay == pytest.approx(delay, abs=1e-5)


def test_a_simulated_set_holds_each_face_in_both_crops(speaker_set, people):
    clip = read_mixtures(*speaker_splits(speaker_set))[0]
    for crop in ("tight", "wide"):
        expected = {find_face(photo, crop).tobytes() for photo in people.glob("*/face.png")}
        assert {face.numpy().tobytes() for face in clip.faces(15_360, crop)} == expected
