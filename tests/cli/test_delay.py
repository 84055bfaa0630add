import csv
import io
import json
import subprocess
import sys
import threading

import pytest

from tests.signals import delayed_pair, write


@pytest.fixture
def left(tmp_path):
    return write(tmp_path / "left.wav", delayed_pair(5e-4, seconds=1, snr_db=20))


def test_the_table_names_the_side(cli, left):
    status, out, err = cli("delay", left)
    name, delay, _, side = out.splitlines()[1].split()
    assert (status, err, name, side) == (0, "", str(left), "left")
    assert float(delay) == pytest.approx(0.5, abs=0.005)


def test_a_bad_file_gets_its_line_and_the_others_still_run(cli, left, tmp_path):
    status, out, err = cli("delay", tmp_path / "gone.wav", left, "--json", "--window", 0.5)
    bad, good = map(json.loads, out.splitlines())
    assert status == 1
    assert bad == {"file": str(tmp_path / "gone.wav"), "error": "no such file or directory"}
    assert err == f"error: {tmp_path / 'gone.wav'}: no such file or directory\n"
    assert good["delay_ms"] == pytest.approx(0.5, abs=0.005)
    assert [list(frame) for frame in good["frames"]] == [["time_s", "delay_ms", "confidence"]] * 2


def test_odd_names_stay_text_in_tables_spreadsheets_and_plots(cli, left, monkeypatch):
    monkeypatch.chdir(left.parent)
    name = left.rename("=$\\x$, [red]\x1b.wav").name
    assert "\x1b" not in cli("delay", name)[1]
    status, out, _ = cli("delay", name, "--csv", "--plot", "plot.svg")
    [row] = csv.DictReader(io.StringIO(out))
    assert (status, row["file"], list(row)) == (0, f"'{name}", ["file", "delay_ms", "confidence"])
    assert "<svg" in (left.parent / "plot.svg").read_text()


def test_a_plot_never_replaces_an_input(cli, left):
    disguised = left.rename(left.with_suffix(".png"))
    before = disguised.read_bytes()
    status, _, err = cli("delay", disguised, "--plot", disguised)
    assert (status, disguised.read_bytes()) == (1, before)
    assert "would replace an input" in err


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "nope"],
        ["--max-delay-ms", "-1"],
        ["--decode", "x"],
        ["--device", "x"],
        ["--json", "--csv"],
        ["--beta", "0.5"],
        ["--plot", "a.wav"],
    ],
)
def test_a_bad_option_is_one_line(cli, left, options):
    status, out, err = cli("delay", left, *options)
    assert (status, out, err.count("\n")) == (1, "", 1)


def test_frames_of_a_stream_come_out_while_it_is_still_open(cli, left):
    command = [sys.executable, "-m", "tdenet", "delay", "-", "--window", "0.1", "--json-frames"]
    content = left.read_bytes()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        process.stdin.write(content[: len(content) // 4])
        process.stdin.flush()
        lines = [process.stdout.readline()]
        assert lines[0]
        process.stdin.write(content[len(content) // 4 :])
        process.stdin.close()
        lines += process.stdout.readlines()
        watchdog.cancel()
    offline = json.loads(cli("delay", left, "--window", 0.1, "--json")[1])["frames"]
    assert [json.loads(line)["delay_ms"] for line in lines] == pytest.approx(
        [f["delay_ms"] for f in offline], abs=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "slow_imports"),
    [
        (["--help"], {"torch"}),
        (["delay", "{}"], {"scipy", "sympy", "torch._dynamo", "pytorch_lightning"}),
    ],
)
def test_commands_import_no_more_than_they_need(left, arguments, slow_imports):
    script = (
        "import atexit, sys; from tdenet.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", script, *(word.format(left) for word in arguments)]
    imported = subprocess.check_output(command, text=True).splitlines()[-1].split()
    assert "typer" in imported
    assert not slow_imports.intersection(imported)
