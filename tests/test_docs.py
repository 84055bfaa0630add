import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import typer

from benchmarks import tables
from manual import recipe_keys
from tdenet.cli import app
from tdenet.io.geometry.presets import preset
from tests.signals import delayed_pair, encode, far_away, heard_at, tune, write

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("*/README.md")),
    *sorted(ROOT.glob("docs/*.md")),
]
# Commands that need a corpus, a trained model or a server are parsed, and the rest are run.
NEEDS_MORE = re.compile(r"data/|checkpoints/|published|[A-Z]{5}|serve|http|export")


def blocks(page, language):
    fenced = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())
    return [text for name, text in fenced if name == language]


def commands(page):
    lines = "".join(blocks(page, "")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tdenet ")]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """The files that the examples name."""
    root, pair, music = (
        tmp_path_factory.mktemp("examples"),
        delayed_pair(3e-4, seconds=1),
        tune(6, 0),
    )
    for name in ("talk.wav", "walk.wav"):
        write(root / name, pair)
    write(root / "left.wav", pair[0])
    write(root / "right.wav", pair[1])
    for name in ("talk.mp4", "video.mp4"):
        encode(root / name, pair, 16_000, "aac", video=True)
    for name, count in (("array.flac", 4), ("room.wav", 6), ("duet.wav", 8)):
        write(root / name, heard_at(preset(f"circle:{count}:0.05"), far_away(30)))
    write(root / "array.raw", heard_at(preset("circle:4:0.05"), far_away(30)), subtype="PCM_16")
    np.savetxt(root / "recorders.csv", mics := preset("circle:4:1"), delimiter=",")
    for number, channel in enumerate(heard_at(mics, [0.3, 0.2, 0], 22_050), 1):
        write(root / f"r{number}.mp3", channel, 22_050)
    for name in ("a.wav", "d.wav", "e.wav", "albums/one.flac", "broadcast.mp3"):
        write(root / name, music)
    for name in ("b.m4a", "c.mp4", "phone.m4a"):
        encode(root / name, np.stack([music, music]), 16_000, "aac")
    shutil.copy(ROOT / "tdenet/io/assets/mit_kemar.sofa", root / "mine.sofa")
    (root / "scene.yaml").write_text(blocks(ROOT / "docs/spatial.md", "yaml")[0])
    return root


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run(page, inputs, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "here"))
    for code in blocks(page, "python"):
        exec(code, {"__name__": "example"})
    for words in commands(page):
        if not NEEDS_MORE.search(" ".join(words)):
            status, _, errors = cli(*words)
            assert status == 0, errors
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("tdenet", words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_page_of_recipe_keys_is_up_to_date():
    assert recipe_keys.PAGE.read_text() == recipe_keys.page(), "run python -m manual.recipe_keys"


def tables_in(text):
    """Each as rows of cells, its header first."""
    return [
        [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table.splitlines()]
        for table in re.findall(r"(?m)(?:^\|.*\n)+", re.sub(r"\|---.*\n", "", text))
    ]


def result(command, row, column, table=0):
    blocks = tables.BLOCK.findall(tables.PAGE.read_text())
    text = next(text for name, text in blocks if command in name)
    header, *rows = tables_in(text)[table]
    [cells] = (cells for cells in rows if cells[0] == row)
    return re.match(r"[\d.]+", cells[header.index(column)])[0]


def test_the_headline_figures_are_those_of_the_results():
    ((_, *methods), *scenes), (_, *tasks), _ = tables_in((ROOT / "README.md").read_text())
    columns = ["reverberant, MAE", "noisy, MAE", "distractor, RMSE", "measured rooms, MAE"]
    assert [cells for _, *cells in scenes] == [
        [result("SIM ROOMS SPEECH pairnet", method, column, 1) for method in methods]
        for column in columns
    ]
    sources = [
        ("direction simulated SPEECH", "error (°)", "pairnet", "NormMUSIC"),
        ("tracking meetings SPEECH OUT", "two", "tracknet", "gcc-phat"),
        ("PEERS --cases 15", "within 2 ms", "tdenet sync", "audalign, correlation"),
        ("devices simulated SPEECH gcc-phat", "RMS (cm)", "gcc-phat"),
        ("ARRIVALS", "RMS (cm)", "refined, offsets unknown", "extreme delays and MDS"),
        ("library OUT/large.db", "right track", "5 s, SNR 0 dB"),
    ]
    for (_, *cells), (command, column, *rows) in zip(tasks, sources, strict=True):
        stated = [re.match(r"[\d.]*", cell)[0] for cell in cells[: len(rows)]]
        assert stated == [result(command, row, column) for row in rows]


def test_every_table_of_figures_has_a_command_that_renews_it(tmp_path, monkeypatch):
    text = tables.PAGE.read_text()
    assert not re.findall(r"(?m)^\|", tables.BLOCK.sub("", text))
    for command, _ in tables.BLOCK.findall(text):
        assert (ROOT / command.split()[1].replace(".", "/")).with_suffix(".py").exists()

    stand_in = tmp_path / "python"
    stand_in.write_text('#!/bin/sh\necho "a log line"; echo "| $2 |"; echo "| $3 |"')
    stand_in.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(stand_in))
    (page := tmp_path / "page.md").write_text(text)
    tables.main(["ROOMS=a b", "SPEECH=c"], only="sides", page=page)
    before, after = (dict(tables.BLOCK.findall(t)) for t in (text, page.read_text()))
    changed = [after[command] for command in before if before[command] != after[command]]
    assert changed == ["\n| benchmarks.sides |\n| a b |\n\n"]
