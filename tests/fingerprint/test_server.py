"""The service, as a process of its own on a loopback socket."""

import http.client
import json
import shutil
import subprocess
import sys
import zlib

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

from tdenet import Library, TdenetError, encode_spatial, identify
from tdenet.fingerprint.client import RemoteLibrary
from tdenet.fingerprint.query import Fingerprint
from tests.signals import encode, tune, write

CLIP = tune(40, 2)[7 * 16_000 : 12 * 16_000]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("served")


@pytest.fixture(scope="module")
def address(library, music, folder):
    (folder / "scene.yaml").write_text(f"sources: [{{file: {music / '5.flac'}}}]")
    own = Library(shutil.copy(library.path, folder / "own.db"))
    own.add(shutil.copy(write(folder / "odd.wav", tune(2, 77)), folder / "caf\udce9.wav"))
    own.describe(
        "2.flac", info="<b>", spatial=encode_spatial(folder / "scene.yaml", folder / "a.mka")
    )
    command = [sys.executable, "-m", "tdenet", "serve", own.path, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stderr.readline().split("http://")[1].strip()
        finally:
            server.terminate()


def ask(address, route, body=None, **headers):
    connection = http.client.HTTPConnection(address, timeout=60)
    try:
        connection.request(
            "GET" if body is None else "POST",
            route,
            body,
            {k.replace("_", "-"): v for k, v in headers.items()},
        )
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_the_client_gets_what_the_file_would_give(address, library, tmp_path, cli):
    assert address.startswith("127.0.0.1:")
    clip = write(tmp_path / "clip.wav", tune(40, 1)[16_000:400_000])
    assert cli("identify", f"http://{address}", clip, "--json") == cli(
        "identify", library.path, clip, "--json"
    )
    assert identify(f"http://{address}/", tune(5, 99), 16_000) is None
    with pytest.raises(TdenetError, match="answered 404"):
        identify(f"http://{address}/elsewhere", CLIP, 16_000)


def test_the_server_searches_for_changes_of_speed(address, library, tmp_path, cli):
    clip = write(tmp_path / "fast.wav", resample_poly(tune(40, 1)[16_000:300_000], 100, 107))
    remote, local = (
        cli("identify", db, clip, "--max-speed-change", "0.1", "--scan", "--json")
        for db in (f"http://{address}", library.path)
    )
    uploaded = ask(address, "/identify?max_speed_change=0.1", clip.read_bytes())[1]
    assert remote == local
    assert json.loads(uploaded)["plays"] == json.loads(local[1])["plays"]
    assert json.loads(uploaded)["match"]["speed"] == pytest.approx(1.07, abs=0.002)
    fingerprint = Fingerprint.of(torch.from_numpy(CLIP), "mclt").to_bytes()
    for route, body in (("match", fingerprint), ("identify", clip.read_bytes())):
        for change in ("nan", "5", "-0.1"):
            status, answer = ask(address, f"/{route}?max_speed_change={change}", body)
            assert (status, b"from 0 to 0.25" in answer) == (400, True)
    for speed in ("nan", "0", "1e9"):
        assert ask(address, f"/match?track=1&speed={speed}", fingerprint)[0] == 422


def test_an_older_server_is_understood_and_never_asked_for_speeds(library, monkeypatch):
    found = identify(library, CLIP, 16_000).to_dict()
    del found["speed"], found["pitch"]
    answer = {"front_end": "mclt", "match": found}
    monkeypatch.setattr(RemoteLibrary, "_request", lambda _, route, body, parse: parse(answer))
    assert identify("http://127.0.0.1", CLIP, 16_000).speed == 1
    with pytest.raises(TdenetError, match="too old a server"):
        identify("http://127.0.0.1", CLIP, 16_000, max_speed_change=0.1)


def test_an_uploaded_clip_leads_to_its_information_and_spatial_file(address, folder, tmp_path):
    clip = encode(tmp_path / "clip.m4a", np.stack([CLIP, CLIP]), 16_000, "aac").read_bytes()
    match = json.loads(ask(address, "/identify", clip)[1])["match"]
    assert (match["track"], match["offset_s"]) == ("2.flac", pytest.approx(7, abs=0.03))
    _, information = ask(address, route := f"/tracks/{match['id']}")
    assert (json.loads(information)["info"], str(folder.parent).encode() in information) == (
        "<b>",
        False,
    )
    assert json.loads(ask(address, "/tracks")[1])[-1]["track"] == "caf\udce9.wav"
    whole = (folder / "a.mka").read_bytes()
    assert ask(address, f"{route}/spatial") == (200, whole)
    assert ask(address, f"{route}/spatial", Range="bytes=100-299") == (206, whole[100:300])
    assert [ask(address, f"/tracks/{rest}")[0] for rest in ("1/spatial", "99", "-1", "9" * 30)] == [
        404
    ] * 4


def test_uploads_past_the_limits_are_refused(address, tmp_path):
    assert ask(address, "/identify", b"", Content_Length=str(17 << 20))[0] == 413
    long = write(tmp_path / "long.flac", np.zeros(8000 * 600), 8000).read_bytes()
    assert ask(address, "/identify", long) == (413, b'{"detail":"a clip may last 60 s"}')
    assert ask(address, "/match", b"tdfp\1\0" + zlib.compress(bytes(320 * 10**5)))[0] == 400
    assert ask(address, "/match", b"junk")[0] == ask(address, "/identify", b"")[0] == 400
    assert ask(address, "/tracks", Host="elsewhere.invalid")[0] == 400


def test_an_upload_cannot_name_other_files(address, music):
    track = music / "2.flac"
    for text in (
        f"ffconcat version 1.0\nfile '{track}'\n",
        f"#EXTM3U\n#EXT-X-TARGETDURATION:40\n#EXTINF:40,\n{track}\n#EXT-X-ENDLIST\n",
    ):
        status, answer = ask(address, "/identify", text.encode())
        assert (status, b"not a known audio" in answer) == (400, True)


def test_a_missing_library_is_an_outage_and_a_missing_track_is_not(address, folder):
    assert ask(address, "/tracks/999")[0] == 404
    hidden = (folder / "own.db").rename(folder / "hidden.db")
    try:
        answers = [ask(address, route) for route in ("/tracks", "/tracks/1")]
    finally:
        hidden.rename(folder / "own.db")
    assert answers == [(503, b'{"detail":"the library cannot be read"}')] * 2
