import csv
import io
import json

import pytest

import tdenet
from tdenet import estimate_delay


def test_train_simulate_evaluate_and_calibrate(cli, voices, tiny, tmp_path):
    model = tmp_path / "run" / "model.safetensors"
    assert cli("train", "stereocrw", "--data", voices, "--out", model.parent, *tiny)[:2] == (
        0,
        f"{model}\n",
    )
    assert cli("simulate", voices, "--out", tmp_path / "set", "--rt60", 0.1, "--samples", 3)[0] == 0
    evaluate = [
        "evaluate",
        tmp_path / "set",
        "--method",
        model,
        "--method",
        "paper-gcc-phat",
        "--snr-db",
        0,
        "--snr-db",
        20,
    ]
    records = [json.loads(line) for line in cli(*evaluate, "--json")[1].splitlines()]
    assert [(r["method"], r["snr_db"]) for r in records] == [
        (m, s) for s in (0, 20) for m in (str(model), "paper-gcc-phat")
    ]
    rows = csv.DictReader(io.StringIO(cli(*evaluate, "--csv")[1]))
    assert [float(row["mae_ms"]) for row in rows] == [record["mae_ms"] for record in records]
    assert f"{records[0]['mae_ms']:.3f}" in cli(*evaluate)[1]

    status, _, err = cli("calibrate", model, "--data", voices, "--out", model)
    assert status == 1 and "would replace an input" in err


def test_the_demo_compares_its_model_with_gcc_and_draws_a_track(cli, tmp_path, monkeypatch):
    def train_by_steps(*folders, max_minutes):  # What is learned must not depend on the machine.
        short = ["data.rooms.count=40", "trainer.max_steps=60", "trainer.calibration_batches=4"]
        return tdenet.train(*folders, overrides=[*short, "trainer.validate_every=60"])

    monkeypatch.setattr("tdenet.demo.train", train_by_steps)
    status, out, _ = cli("demo", "--out", tmp_path, "--minutes", 0.03)
    assert status == 0 and "model.safetensors" in out and "paper-gcc-phat" in out
    # A run keeps its starting weights unless later ones have a lower loss on held-out voices.
    assert tdenet.load_estimator(tmp_path).provenance["steps"] == 60
    assert (tmp_path / "moving-source.png").read_bytes().startswith(b"\x89PNG")
    frames = estimate_delay(tmp_path / "moving-source.wav", window=1).frames
    assert (frames[0].delay, frames[6].delay) == pytest.approx((7.8e-4, -7.8e-4), abs=6e-5)
