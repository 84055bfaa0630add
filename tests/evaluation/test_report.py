import csv
import json
import re
import shutil

from tdenet import simulate
from tdenet.estimators.loading import method_path
from tests.signals import delayed_pair, write


def test_one_command_writes_every_sweep_in_three_formats(cli, voices, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(voices, "set", rt60s=[0.1, 0.2], samples=6, seconds=1.2)
    write(tmp_path / "a.wav", delayed_pair(3e-4))
    (tmp_path / "mine.csv").write_text("file,side\na.wav,left\n")
    odd = shutil.copy(method_path("gcc-phat"), "=<script>$x_$.safetensors")
    methods = ["--method", odd, "--method", "paper-gcc-phat"]
    assert cli("report", "set", "mine.csv", "--out", "out", *methods)[0] == 0

    scores = json.loads((tmp_path / "out/report.json").read_text())["scores"]
    sweeps = ["noise", "reverberation", "distractor", "votes", "duration"]
    assert list(dict.fromkeys(score["section"] for score in scores))[1:] == [
        "mine.csv, 1 clips",
        *sweeps,
    ]
    noise = [s["mae_ms"] for s in scores if s["section"] == "noise" and s["method"] == odd]
    assert noise[0] > 3 * noise[-1]
    assert [s["length"] for s in scores if s["section"] == "votes"][::2] == [
        1025,
        1056,
        1152,
        1280,
        1536,
    ]

    rows = list(csv.DictReader((tmp_path / "out/report.csv").read_text().splitlines()))
    assert len(rows) == len(scores) and rows[0]["method"] == f"'{odd}"
    page = (tmp_path / "out/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * len(sweeps)
