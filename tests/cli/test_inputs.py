"""Every command that reads a recording, over every form of input and every fault of a channel."""

import contextlib
import functools
import io
import json
import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from pytest import approx

from tdenet import Library
from tdenet.binaural import render_binaural
from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tests.signals import delayed_pair, far_away, heard_at, tune, write

RATE = 16_000
SMALL_RING, WIDE_RING = "circle:4:0.1", "circle:5:1"
DECOY = 0.5 * tune(8, 1) + voice(8 * RATE, np.random.default_rng(1))
WARNINGS = {"silent": "silent", "inverted": "inverted polarity", "identical": "identical"}


@functools.cache
def recorded(command, speed=343.0):
    """`(channels, time)`, of which `CHECKS` know the right answer."""
    match command:
        case "delay":
            return delayed_pair(5e-4, seconds=0.25, snr_db=30)
        case "direction":
            return heard_at(read_positions(SMALL_RING), far_away(60), seconds=0.25, speed=speed)
        case "binaural":
            noise = torch.randn(RATE // 4, generator=torch.Generator().manual_seed(0))
            return render_binaural(0.05 * noise, RATE, 60).numpy()
        case "locate":
            return heard_at(read_positions(WIDE_RING), [0.4, -0.3, 0], seconds=0.25, speed=speed)
        case "harmonics":
            time = np.arange(RATE // 4) / RATE
            note = sum(np.sin(2 * np.pi * 220 * k * time + k) for k in range(1, 9))
            mics = read_positions(SMALL_RING)
            return heard_at(mics, far_away(60), seconds=0.25, sound=note, speed=speed)
        case "identify":
            hiss = np.random.default_rng(0).normal(0, 0.003, (2, 3 * RATE))
            return tune(8, 0)[2 * RATE : 5 * RATE] + hiss
        case "devices":
            sound = voice(5 * RATE, np.random.default_rng(0))
            return np.stack([sound[first:][: 4 * RATE] for first in (0, RATE // 4, RATE // 2)])


def with_fault(channels, fault):
    changed = channels.copy()
    if fault == "identical":
        changed[:] = channels[0]
    changed[1] *= {"silent": 0, "inverted": -1}.get(fault, 1)
    return changed


def check_delay(answer, fault, start):
    right = {"silent": None, "identical": 0}.get(fault, approx(0.5, abs=0.01))
    assert answer["delay_ms"] == right
    assert [frame["delay_ms"] for frame in answer["frames"]] == [right, right]
    assert [frame["time_s"] for frame in answer["frames"]] == approx([start + 0.05, start + 0.15])


def check_direction(answer, fault, start):
    [source] = answer["sources"]
    if fault == "identical":  # Only a source overhead reaches a ring's microphones together.
        assert source["elevation_deg"] == approx(90, abs=3)
    else:
        assert source["azimuth_deg"] == approx(60, abs=2)


def check_binaural(answer, fault, start):
    azimuths = [source["azimuth_deg"] for source in answer["sources"]]
    if fault == "identical":  # Ahead or behind.
        assert np.sin(np.radians(azimuths)) == approx([0], abs=0.05)
    else:
        assert azimuths == ([] if fault == "silent" else [approx(60, abs=3)])


def check_locate(answer, fault, start):
    right = approx([0, 0, 0] if fault == "identical" else [0.4, -0.3, 0], abs=0.02)
    assert answer["position_m"] == right
    assert [frame["position_m"] for frame in answer["frames"]] == [right, right]
    assert [frame["time_s"] for frame in answer["frames"]] == approx([start + 0.05, start + 0.15])


def check_harmonics(answer, fault, start):
    frame = answer["frames"][5]
    [source] = frame["sources"]
    assert frame["time_s"] == approx(start + 0.016 + 5 * 0.022)
    assert source["f0_hz"] == approx(220, abs=2)
    check_direction(frame, fault, start)


def check_identify(answer, fault, start):
    assert [play["track"] for play in answer["plays"]] == ["track.wav"]
    assert answer["match"]["offset_s"] == approx(2 - start, abs=0.03)


def check_devices(answer, fault, start):
    right = {"silent": [0, None, 0.5], "identical": [0, 0, 0]}.get(fault, [0, 0.25, 0.5])
    assert answer["offsets_s"] == approx(right, abs=1e-3)


COMMANDS = {
    "delay": ("delay --window 0.1", check_delay),
    "direction": (f"direction --mics {SMALL_RING}", check_direction),
    "binaural": ("direction --hrtf kemar --elevation-deg 0", check_binaural),
    "locate": (f"locate --mics {WIDE_RING} --range-m 1.5 --window 0.1", check_locate),
    "harmonics": (f"harmonics --mics {SMALL_RING} --f0-hz 150 400", check_harmonics),
    "identify": ("identify ../music.db --scan", check_identify),
    "devices": ("devices --max-distance-m 2", check_devices),
}
FORMS = ["file", "mono files", "pipe", "raw file", "raw pipe", "excerpt", "excerpt of a pipe"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("inputs")
    library = Library(root / "music.db", create=True)
    library.add(write(root / "track.wav", tune(8, 0)))
    library.add(write(root / "decoy.wav", DECOY))
    return root


@pytest.fixture(autouse=True)
def _in_a_new_folder(root, request, monkeypatch):
    (root / request.node.name).mkdir()
    monkeypatch.chdir(root / request.node.name)


@pytest.fixture
def pipe(monkeypatch):
    """Send bytes to standard input through a real pipe, in which nothing can seek."""

    def write_all(descriptor, content):
        with contextlib.suppress(BrokenPipeError), os.fdopen(descriptor, "wb") as sink:
            sink.write(content)

    with contextlib.ExitStack() as stack:

        def send(content):
            reading_end, writing_end = os.pipe()
            writer = threading.Thread(target=write_all, args=(writing_end, content))
            writer.start()
            stack.callback(writer.join)
            source = stack.enter_context(os.fdopen(reading_end, "rb"))
            monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=source))

        yield send


def encoded(channels, is_raw):
    if is_raw:
        return np.round(32767 * channels.T).astype("<i2").tobytes()
    content = io.BytesIO()
    soundfile.write(content, channels.T, RATE, format="WAV")
    return content.getvalue()


def arguments_for(channels, form, pipe, *, apart=False):
    """Bring `channels` in `form`, in one file or `apart`; return the arguments that name them."""
    flags = []
    if "excerpt" in form:
        # A loud track from elsewhere, on both sides: a command that read it would answer for it.
        length = channels.shape[1]
        decoy = np.stack([DECOY[shift:][:length] for shift in range(len(channels))])
        decoy = 0.9 * decoy / np.abs(decoy).max()
        flags += ["--start", length / RATE, "--end", 2 * length / RATE]
        channels = np.concatenate([decoy, channels, decoy], axis=1)
    parts = channels[:, None] if apart or form == "mono files" else [channels]
    if "raw" in form:
        flags += ["--raw", f"s16le:{RATE}:{len(parts[0])}"]
    files = [f"{number}.{'raw' if 'raw' in form else 'wav'}" for number in range(len(parts))]
    for file, part in zip(files, parts, strict=True):
        Path(file).write_bytes(encoded(part, "raw" in form))
    if "pipe" in form:
        pipe(Path(files[0]).read_bytes())
        Path(files[0]).unlink()
        files[0] = "-"
    return [*files, *flags]


@pytest.mark.parametrize("fault", ["none", *WARNINGS])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_every_form_and_allows_for_every_fault(cli, pipe, command, form, fault):
    words, check = COMMANDS[command]
    channels = with_fault(recorded(command), fault)
    arguments = arguments_for(channels, form, pipe, apart=command == "devices")
    status, out, err = cli(*words.split(), *arguments, "--json")
    answer, *others = map(json.loads, out.splitlines())

    check(answer, fault, channels.shape[1] / RATE if "excerpt" in form else 0)
    assert status == (command == "devices" and fault == "silent")
    expected = [fault] if fault in WARNINGS else []
    if command == "identify":
        # It needs one channel only. So mono files stay several, and only cancellation is a fault.
        assert len(others) == (form == "mono files")
        expected = [fault] if fault == "inverted" and not others else []
    else:
        assert not others
    for text in (err, " ".join(answer.get("warnings", ()))):
        assert [name for name, phrase in WARNINGS.items() if phrase in text] == expected


@pytest.mark.parametrize("command", ["direction", "locate", "harmonics"])
def test_the_speed_of_sound_can_be_given(cli, pipe, command):
    words, check = COMMANDS[command]
    arguments = [*words.split(), *arguments_for(recorded(command, 700.0), "file", pipe)]
    answer = json.loads(cli(*arguments, "--speed-m-s", 700, "--json")[1])
    check(answer, "none", 0)
    assert answer != json.loads(cli(*arguments, "--json")[1])


def test_labelled_angles_are_scored_at_the_given_speed(cli):
    write(Path("pair.wav"), recorded("delay"))  # 0.5 ms is half the time across: 30°.
    Path("labels.csv").write_text("file,angle_deg\npair.wav,30\n")
    flags = ["--spacing-m", 1.48, "--speed-m-s", 1480, "--method", "gcc-phat", "--json"]
    assert json.loads(cli("evaluate", "labels.csv", *flags)[1])["mae_deg"] < 0.5


def test_distances_between_devices_grow_with_the_speed(cli):
    sound, mics = voice(6 * RATE, np.random.default_rng(0)), [[0, 0, 0], [3, 0, 0]]
    ends = [
        heard_at(mics, [x, 0, 0], seconds=3, sound=half, speed=1480)
        for x, half in zip((-1, 4), np.split(sound, 2), strict=True)
    ]
    files = [write(Path(f"{n}.wav"), mono) for n, mono in enumerate(np.concatenate(ends, axis=1))]
    answer = json.loads(cli("devices", *files, "--speed-m-s", 1480, "--json")[1])
    assert answer["distances_m"][0][1] == approx(3, abs=0.1)


@pytest.mark.parametrize("command", ["direction", "locate", "harmonics", "devices"])
def test_a_speed_and_a_temperature_together_are_refused(cli, pipe, command):
    arguments = arguments_for(recorded(command), "mono files", pipe)
    both = ["--temperature-c", 20, "--speed-m-s", 1480]
    status, _, err = cli(*COMMANDS[command][0].split(), *arguments, *both)
    assert (status, err) == (1, "error: give --speed-m-s or --temperature-c, not both\n")


@pytest.mark.parametrize("command", ["delay", "direction", "locate", "harmonics"])
def test_multichannel_files_stay_several(cli, command):
    words, check = COMMANDS[command]
    files = [write(Path(name), recorded(command)) for name in ("a.wav", "b.wav")]
    status, out, _ = cli(*words.split(), files[0], "gone.wav", files[1], "--json")
    first, missing, second = map(json.loads, out.splitlines())
    assert (status, missing) == (1, {"file": "gone.wav", "error": "no such file or directory"})
    check(first, "none", 0)
    check(second, "none", 0)


def test_a_warning_about_one_file_stays_out_of_the_next_ones_json(cli):
    faults = ("inverted", "none")
    files = [write(Path(f"{f}.wav"), with_fault(recorded("identify"), f)) for f in faults]
    lines = cli("identify", "../music.db", *files, "--json")[1].splitlines()
    assert ["warnings" in json.loads(line) for line in lines] == [True, False]


def test_stereo_recorders_are_one_recording_for_a_position(cli):
    words, check = COMMANDS["locate"]
    files = [write(Path(f"{n}.wav"), [mono, mono]) for n, mono in enumerate(recorded("locate"))]
    check(json.loads(cli(*words.split(), *files, "--json")[1]), "none", 0)


def test_an_answer_for_mono_files_names_them_and_an_error_the_bad_one(cli, pipe):
    files = arguments_for(recorded("delay"), "mono files", pipe)
    answer = json.loads(cli("delay", *files, "--json")[1])
    assert (answer["file"], answer["files"]) == ("0.wav", ["0.wav", "1.wav"])
    assert cli("delay", *files)[1].splitlines()[1].startswith("0.wav + 1.wav ")
    status, out, _ = cli("delay", *files, "gone.wav", "--json")
    assert (status, json.loads(out)["file"]) == (1, "gone.wav")


@pytest.mark.parametrize("command", ["delay", "direction", "locate"])
@pytest.mark.parametrize("form", [[], ["--csv"], ["--json-frames"]], ids=["table", "csv", "json"])
def test_a_live_frame_is_printed_before_the_next_window_arrives(cli, monkeypatch, command, form):
    chunks = [encoded(part, is_raw=True) for part in np.split(recorded(command), 5, axis=1)]
    lines_so_far = []

    class Microphone(io.RawIOBase):
        def readable(self):
            return True

        def readinto(self, buffer):
            lines_so_far.append(sys.stdout.getvalue().count("\n"))
            chunk = chunks.pop(0) if chunks else b""
            buffer[: len(chunk)] = chunk
            return len(chunk)

    stream = io.BufferedReader(Microphone(), buffer_size=1 << 16)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream))
    raw = ["--raw", f"s16le:{RATE}:{len(recorded(command))}"]
    assert cli(*COMMANDS[command][0].split(), "-", *raw, "--window", 0.05, *form)[0] == 0
    header = form != ["--json-frames"]
    assert lines_so_far[:6] == [0, *(header + frames for frames in range(1, 6))]


@pytest.mark.parametrize("command", ["delay", "direction", "locate", "harmonics", "devices"])
def test_a_plot_never_replaces_any_of_the_files(cli, pipe, command):
    *files, last = arguments_for(recorded(command), "mono files", pipe)
    disguised = Path(last).rename("last.png")
    before = disguised.read_bytes()
    status, _, err = cli(*COMMANDS[command][0].split(), *files, disguised, "--plot", disguised)
    assert (status, "would replace an input" in err, disguised.read_bytes()) == (1, True, before)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--raw s16le:16000", "FORMAT:RATE:CHANNELS"),
        ("--start -1", "the start must be"),
        ("--start 2 --end 1", "must come after"),
        ("- -", "read once"),
    ],
)
@pytest.mark.parametrize("command", COMMANDS)
def test_a_wrong_way_to_read_is_one_line_for_all_files(cli, command, flags, cause):
    status, out, err = cli(*COMMANDS[command][0].split(), "a.wav", "b.wav", *flags.split())
    assert (status, out, err.count("\n"), cause in err) == (1, "", 1, True)


def test_a_track_with_no_header_gets_a_hint_and_can_be_added(cli, root):
    Path("track.raw").write_bytes(encoded(tune(8, 0)[None], is_raw=True))
    assert "--raw" in cli("library", "add", "new.db", "track.raw")[2]
    assert cli("library", "add", "new.db", "track.raw", "--raw", f"s16le:{RATE}:1")[0] == 0
    answer = json.loads(cli("identify", "new.db", root / "track.wav", "--json")[1])
    assert (answer["match"]["track"], answer["match"]["offset_s"]) == ("track.raw", approx(0))
