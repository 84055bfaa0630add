"""The printed forms that scripts rely on, letter for letter."""

import json

import pytest

from tdenet import AudioError, TdenetError
from tdenet.cli.inputs import Input
from tdenet.cli.printer import Column, Printer, text_column
from tdenet.evaluation.metrics import Figures

ROWS = [
    {"file": "=a\x1b", "time_s": 0.5, "f0_hz": None},
    {"file": "b", "time_s": "all", "f0_hz": 98},
]


@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        ({}, "file    time (s)  f0 (Hz)\n=a\\x1b     0.500     none\nb            all     98.0\n"),
        ({"as_csv": True}, "file,time_s,f0_hz\n'=a\x1b,0.5,\nb,all,98\n"),
        ({"as_json": True}, '{"warnings": ["odd"]}\n' * 2),
        ({"json_frames": True}, ""),
    ],
)
def test_results_in_each_format(capsys, flags, printed):
    printer = Printer(**flags)
    names = text_column("file", [row["file"] for row in ROWS])
    printer.begin_table([names, Column("time_s", ".3f"), Column("f0_hz", ".1f")])
    for row in ROWS:
        printer.result({"warnings": ["odd"]}, [row], "x.wav")
    assert capsys.readouterr() == (printed, "warning: x.wav: odd\n" * 2)


def test_scores_get_a_table_for_each_condition_and_one_csv(capsys):
    scores = [Figures("gcc", "hall", 3, {"mae_m": 0.25}), Figures("pairnet", "lab", 4, {"r": 1})]
    Printer().scores(scores)
    assert capsys.readouterr().out == (
        "hall, 3 clips\nmethod  mae m\ngcc     0.250\n\n"
        "lab, 4 clips\nmethod       r\npairnet  1.000\n\n"
    )
    Printer(as_csv=True).scores(scores)
    assert capsys.readouterr().out.splitlines() == [
        "method,scene,clips,mae_m,r",
        "gcc,hall,3,0.25,",
        "pairnet,lab,4,,1.0",
    ]


@pytest.mark.parametrize(
    ("error", "file", "cause"),
    [
        (AudioError("is cut", "b.wav"), "b.wav", "is cut"),
        (AudioError("is cut", "<stdin>"), "-", "is cut"),
        (TdenetError("is empty", "mics.csv"), "a.wav", "mics.csv: is empty"),
        (TdenetError("b.wav: only looks like a path"), "a.wav", "b.wav: only looks like a path"),
    ],
)
def test_an_error_goes_to_the_file_that_is_its_path(capsys, error, file, cause):
    printer = Printer(as_json=True)
    with printer.reporting_failure(Input(("a.wav", "b.wav", "-"))):
        raise error
    out, err = capsys.readouterr()
    assert json.loads(out) == {"file": file, "error": cause}
    assert (err, printer.exit_status) == (f"error: {file}: {cause}\n", 1)
