"""Damaged files, requests past the limits, a full disk and Ctrl-C each end cleanly."""

import contextlib
import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sofar
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from safetensors.torch import save_file

import tdenet
from tdenet.binaural import HrtfSet
from tdenet.estimators import Gcc, save_estimator
from tdenet.fingerprint.query import Fingerprint
from tdenet.io.geometry import read_positions
from tdenet.io.images import read_photo
from tdenet.io.sofa import read_sofa
from tdenet.io.video import sample_pictures
from tests.signals import delayed_pair, encode, tune, write

FORMATS = Path(__file__).parent / "formats"
PAIR = delayed_pair(2e-4, seconds=0.1)


def use_library(path):
    library = tdenet.Library(path)
    return library.tracks(), tdenet.identify(library, tune(3, 1), 16_000), library.remove(1)


READERS = {
    "photo.jpg": read_photo,
    "photo.png": read_photo,
    "photo.webp": read_photo,
    "photo.tif": read_photo,
    "video.mp4": lambda path: list(sample_pictures(path, 3)),
    "video.mkv": lambda path: tdenet.draw_delays(path, {}, path.with_name("out.mp4")),
    "head.sofa": lambda path: tdenet.estimate_direction(PAIR, 16_000, hrtf=HrtfSet(path)),
    "mics.csv": read_positions,
    "fingerprint-v1.bin": lambda path: Fingerprint.from_bytes(path.read_bytes()).hashes(),
    "pairnet-v1.safetensors": lambda path: tdenet.estimate_delay(PAIR, 16_000, method=path),
    "checkpoint-v1.ckpt": tdenet.load_estimator,
    "export-v1.pt2": tdenet.load_estimator,
    "export-v1.onnx": lambda path: tdenet.estimate_delay(PAIR, 16_000, method=path),
    "library-v1.db": use_library,
    "spatial-v1.mka": lambda path: list(tdenet.stream_spatial(path)),
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, picture = (
        tmp_path_factory.mktemp("originals"),
        Image.radial_gradient("L").resize((48, 48)),
    )
    for suffix in ("jpg", "png", "webp", "tif"):
        picture.save(folder / f"photo.{suffix}")
    for suffix in ("mp4", "mkv"):
        encode(folder / f"video.{suffix}", PAIR, 16_000, "aac", video=True)
    sofa, head = sofar.Sofa("SimpleFreeFieldHRIR"), read_sofa()
    sofa.Data_IR, sofa.SourcePosition = (
        head.responses[:4, :, :64],
        [[90 * n, 0, 1] for n in range(4)],
    )
    sofar.write_sofa(str(folder / "head.sofa"), sofa)
    (folder / "mics.csv").write_text("name;x;y;z\na;0,1;0;0\nb;0;0,1;0\nc;-0,1;0;0\n")
    return lambda name: ((FORMATS if "-v1" in name else folder) / name).read_bytes()


def damaged(content, rng):
    data, start = bytearray(content), int(len(content) * rng.random() ** 2)
    match rng.integers(4):
        case 0:
            del data[start:]
        case 1:
            data[start : start + 64] = bytes(len(data[start : start + 64]))
        case 2:
            data[start : start + 300] = rng.bytes(len(data[start : start + 300]))
        case _:
            for place in rng.integers(len(data), size=1 + len(data) // 3000):
                data[place] ^= 1 << int(rng.integers(8))
    return data


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_damage_is_read_through_or_named_and_never_escapes(originals, tmp_path_factory, name, seed):
    path = tmp_path_factory.mktemp("damaged") / name
    path.write_bytes(damaged(originals(name), np.random.default_rng(seed)))
    try:
        READERS[name](path)
    except tdenet.TdenetError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("name", READERS)
def test_the_undamaged_files_are_read(originals, tmp_path, name):
    (tmp_path / name).write_bytes(originals(name))
    assert READERS[name](tmp_path / name) is not None


@contextlib.contextmanager
def limited(kind, amount):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (amount, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def little_memory():
    """Allow 400 MB more than is in use."""
    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    return limited(resource.RLIMIT_DATA, used + (400 << 20))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"kind": "pairnet", "channels": 1024, "layers": 64}, "does not fit"),  # 0.8 GB in parts.
        ({"kind": "pgcc", "hidden": 10**6}, "does not fit"),  # 100 GB at once.
        ({"kind": "pgcc", "hidden": 10**18}, "impossible size"),
        ({"kind": "pgcc", "channels": [8, -8, 8, 8, 8]}, "impossible size"),
    ],
)
def test_a_model_that_claims_a_huge_size_takes_little_memory(tmp_path, config, cause):
    metadata = {"format": "tdenet-model", "format_version": "1", "provenance": "{}"}
    path = tmp_path / "huge.safetensors"
    save_file({"weight": torch.zeros(1)}, path, metadata | {"config": json.dumps(config)})
    with little_memory(), pytest.raises(tdenet.ModelError, match=cause):
        tdenet.load_estimator(path)


def test_a_model_with_large_buffers_that_it_does_not_store_still_loads(tmp_path):
    class Buffered(Gcc, kind="buffered"):
        def __init__(self, **options):
            super().__init__(**options)
            self.register_buffer("table", torch.ones(5_000_000), persistent=False)

    try:
        loaded = tdenet.load_estimator(save_estimator(Buffered(), tmp_path / "m.safetensors"))
    finally:
        del Gcc.kinds["buffered"]
    assert loaded.table.sum() == 5_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("delay pair.wav --max-delay-ms 1e7", "at most"),
        ("delay pair.wav --window 1e6", "the window must be"),
        ("delay fast.wav", "outside the range"),
        ("delay wide.wav", "256"),
        ("direction pair.wav --mics circle:100000:1", "2 to 64"),
        ("direction pair.wav --mics pair:1e6", "at most"),
        ("direction many.wav --mics circle:64:500", "too many delays"),
        ("direction pair.wav --mics pair:0.2 --sources 1000000", "1 to 16"),
        ("locate many.wav --mics circle:64:1 --range-m 1e12", "at most 100 km"),
        ("harmonics pair.wav --mics pair:0.2 --f0-hz 0.001 1000", "60 to 2000"),
        ("harmonics pair.wav --mics pair:300", "at most 2 m"),
        ("devices pair.wav pair.wav --max-distance-m 1e6", "at most 100 m"),
        ("devices" + " pair.wav" * 33, "2 to 32"),
        (f"spatial render {FORMATS / 'spatial-v1.mka'} out.wav --layout ring:100000", "2 to 64"),
        ("delay pair.wav --face huge.png", "million pixels"),
    ],
)
def test_past_a_limit_the_refusal_takes_little_memory(tmp_path, monkeypatch, cli, command, cause):
    monkeypatch.chdir(tmp_path)
    for name, channels, rate in (
        ("pair", 2, 16_000),
        ("fast", 2, 10**9),
        ("many", 64, 16_000),
        ("wide", 1000, 16_000),
    ):
        write(tmp_path / f"{name}.wav", np.resize(PAIR, (channels, 400)), rate)
    if "huge" in command:
        Image.new("1", (20_000, 20_000)).save("huge.png")
    with little_memory():
        status, _, err = cli(*command.split())
    assert (status, err.count("\n"), cause in err) == (1, 1, True), err


@pytest.mark.parametrize(
    "command",
    [
        "delay clip.mp4 --plot out.png",
        "delay clip.mp4 --video out.mp4",
        "convert pairnet out.safetensors",
        "spatial encode scene.yaml out.mka",
        f"spatial render {FORMATS / 'spatial-v1.mka'} out.wav",
        "devices tune.wav tune.wav --aligned out",
        "simulate tune.wav --out out --samples 1 --rt60 0.1",
        "library add out.db tune.wav",
    ],
)
def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch, cli, command):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "clip.mp4", delayed_pair(2e-4, seconds=1), 16_000, "aac", video=True)
    write(tmp_path / "tune.wav", tune(4, 0))
    (tmp_path / "scene.yaml").write_text("sources: [{file: tune.wav}]")
    before = sorted(tmp_path.iterdir())
    with limited(resource.RLIMIT_FSIZE, 6000):
        status, _, err = cli(*command.split())
    assert (status, err.splitlines()[-1][:6], sorted(tmp_path.iterdir())) == (1, "error:", before)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_leaves_the_old_output_and_no_traceback(tmp_path, stop):
    write(tmp_path / "tune.wav", tune(1, 0))
    (tmp_path / "scene.yaml").write_text("sources: [{file: tune.wav, start_s: 80000}]")
    (tmp_path / "out.mka").write_text("old")
    before = sorted(tmp_path.iterdir())
    command = [sys.executable, "-m", "tdenet", "spatial", "encode", "scene.yaml", "out.mka"]
    # A shell starts its background jobs with this signal ignored.
    options = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        while process.poll() is None and not list(tmp_path.glob(".partial*")):
            time.sleep(0.05)
        process.send_signal(stop)
        err = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in err) == (128 + stop, False)
    assert (sorted(tmp_path.iterdir()), (tmp_path / "out.mka").read_text()) == (before, "old")
